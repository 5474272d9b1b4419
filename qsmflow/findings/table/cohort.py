"""The group level."""

from qsmflow.findings.declaration import Finding, Kind

PARTICIPANTS_LOST_ZEROS = Finding(
    "participants-lost-zeros",
    "The labels in `participants.tsv` have lost their zeros.",
    "{path} seems to have lost its leading zeros, and is read with {taken}. Write the labels "
    "with {prefix}-, which a spreadsheet leaves as it is.",
)
PARTICIPANTS_ROW_MISSING = Finding(
    "participants-row-missing",
    "A subject has no row in `participants.tsv`.",
    "{path} has no row for {absent}, whose columns are n/a. Add what is missing.",
)
PARTICIPANTS_ROWS_DISAGREE = Finding(
    "participants-rows-disagree",
    "A subject's rows in `participants.tsv` disagree.",
    "{path} has rows that disagree on {conflicts}, which is left n/a. Keep one row for each "
    "subject, or add the column {column}.",
)
PARTICIPANTS_JSON_UNREADABLE = Finding(
    "participants-json-unreadable",
    "`participants.json` cannot be read.",
    "{error} Until then, the columns of participants.tsv have no descriptions.",
)
PARTICIPANTS_TSV_UNREADABLE = Finding(
    "participants-tsv-unreadable",
    "`participants.tsv` cannot be read.",
    "{error} Until then, its columns are not in the group's tables.",
)
PARTICIPANTS_COLUMN_RENAMED = Finding(
    "participants-column-renamed",
    "A column of `participants.tsv` has the name of one of ours.",
    "The column {column} of participants.tsv is named {name} in the group's tables.",
    kind=Kind.NOTE,
)
MIXED_PROCESSING = Finding(
    "mixed-processing",
    "The maps were made with different versions or settings.",
    "The {modality} maps were not all made alike: {kinds}. Run the participant level again "
    "for all, before you compare them.",
)
MIXED_REGIONS = Finding(
    "mixed-regions",
    "The regions come from different segmentations.",
    "The {modality} regions were not all drawn alike: {kinds}. One label may stand for "
    "different regions. Run the participant level again for all, with one --segmentation-desc "
    "or --atlas.",
)
MIXED_PROTOCOLS = Finding(
    "mixed-protocols",
    "The scans differ in their protocol.",
    "The {modality} scans differ in their {title}: {kinds}. That can shift the regions' "
    "means, so check that your groups do not differ in the column {column} of group_qc.tsv.",
)
SOURCES_ALL_MISSING = Finding(
    "sources-all-missing",
    "The dataset has the sources of no output.",
    "{raw} has the sources of none of these outputs, so all are kept, even any that a renamed "
    "or deleted scan has left. To check that, give the dataset that they came from.",
)
SOURCE_MISSING = Finding(
    "source-missing",
    "A scan's source is gone.",
    "{name} ({modality}) is left out, as its source {path} is gone. If that was renamed or "
    "deleted, delete these outputs too; if not, give the whole dataset.",
)
OUTPUTS_SUPERSEDED = Finding(
    "outputs-superseded",
    "Later outputs were made from the same files.",
    "{name} ({modality}) is left out, as {later} was made later from the same files. Delete "
    "the earlier outputs.",
)
SOURCE_CHANGED = Finding(
    "source-changed",
    "A scan's source has changed since its maps were made.",
    "{name} ({modality}) gives no numbers. {why}",
)
