"""The page that `qsmflow --help` prints. It imports nothing, so that it comes at once."""

# Written for 80 columns and at most 80 lines. The tests parse its examples and look up its flags.
SHORT_HELP = """\
usage: qsmflow BIDS_DIR OUTPUT_DIR {participant,group} [options]

Quantitative maps from the gradient-echo and diffusion scans of a BIDS dataset:
susceptibility (QSM), R2* and diffusion tensors.

  participant   process each scan; then open OUTPUT_DIR/sub-01.html
  group         gather all results into tables and OUTPUT_DIR/group.html

Examples:
  # Import a folder or zip of DICOM files, unless your data are in BIDS.
  qsmflow-tool import DICOM_DIR bids
  # Check how the scans are read, and then map them.
  qsmflow bids out participant --dry-run
  qsmflow bids out participant
  # Measure the deep nuclei too, and make the study's table and plots.
  qsmflow bids out participant --atlas
  qsmflow bids out group
  # With no data at hand, simulate a small head and map it.
  qsmflow-tool demo demo

What to process:
  --participant-label LABEL ...  only these subjects, as in 01 02
  --session-label LABEL ...      only these sessions
  --modality qsm|dti             only susceptibility, or only tensors
  --dry-run                      check the scans, and compute nothing

Where the files are silent or wrong:
  --field-strength X             the strength of B0, in T
  --echo-times X ...             the echo times, in s
  --phase-sign -1                if a higher field gives a lower phase (GE)

What to compute:
  --atlas [DIR|NAME]             measure the deep nuclei (default: MASSP20)
  --output-spaces SPACE ...      also write the maps on the T1w or a template
  --reference mean|csf|region    what is set to 0 ppm
  --brain-mask FILE              your own mask, for one subject
  --derivatives DIR ...          your own masks or segmentations, for many
  --inversion METHOD             another dipole inversion, such as rts or tgv
  --separation r2star|r2prime    also paramagnetic and diamagnetic maps
  --swi                          also a susceptibility-weighted image
  --save-intermediate            also the field maps and the corrected series
  --color-by COLUMN              colour the group's plots by participants.tsv

How to run:
  --nprocs N                     processors to use (default: all allowed)
  --mem-mb X                     memory to stay within, in MB
  --device auto|cpu|gpu          where the iterative solvers run
  --work-dir DIR                 where a rerun resumes from
  --config-file FILE             a TOML or JSON file with flags as its keys

More:
  --help-all                     every flag, with its unit and default
  --version                      the version
  qsmflow-tool --help            DICOM import and export, and single stages
"""
