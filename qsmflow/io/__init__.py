"""Files: NIfTI, BIDS discovery, derivatives. Everything that enters is checked here."""
