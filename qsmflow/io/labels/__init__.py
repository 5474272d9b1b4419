"""Sets of labels that other tools made: finding them, naming them and reading them."""
