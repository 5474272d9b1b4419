"""Segmentations, atlases and the reference region."""

from qsmflow.findings.declaration import Finding, Kind

T1W_TEMPLATE_MISMATCH = Finding(
    "t1w-template-mismatch",
    "The T1w could not be registered to the template.",
    "Registration of the T1w to the template has probably failed (correlation {correlation:.2f}, "
    "at {sizes} times the template's lengths). Check that the image is T1-weighted and holds the "
    "whole brain, that its header's orientation and voxel size are right, and that the template "
    "suits the subject.",
)
ATLAS_SHAPE_MISMATCH = Finding(
    "atlas-shape-mismatch",
    "The mask is not shaped like the template's brain.",
    "Registration to the atlas has probably failed: the mask is not shaped like the "
    "template's brain (overlap {overlap:.2f}, at {sizes} times its lengths). Check that the "
    "mask is a whole brain's, that the header's voxel size is right, and that the template "
    "suits the subject.",
)
ATLAS_SMALL_FIELD_OF_VIEW = Finding(
    "atlas-small-field-of-view",
    "The field of view is too small to place the atlas.",
    "Registration to the atlas has probably failed: the field of view holds about "
    "{in_view:.0%} of a brain, too little to place it. Check the mask and the header's voxel "
    "size, or give regions from a segmentation of this subject instead.",
)
ATLAS_LOW_CORRELATION = Finding(
    "atlas-low-correlation",
    "The map does not look like the template.",
    "Registration to the atlas has probably failed: deep in the brain, {name} does not look "
    "like the template (correlation {correlation:.2f}). Check the map for artefacts, and the "
    "header's orientation. Look at the outlines before using any region's values.",
)
ATLAS_HEAD_ROTATED = Finding(
    "atlas-head-rotated",
    "The atlas fits only a head that is turned far.",
    "The atlas fits only when the head is turned by {angle:.0f}°, so the header's orientation "
    "is probably wrong, and left and right may be swapped. Convert the scan again, or correct "
    "its affine.",
)
ATLAS_PARTIAL_COVERAGE = Finding(
    "atlas-partial-coverage",
    "Many of the atlas's regions lie outside the map.",
    "Only {coverage:.0%} of the atlas's regions lie within the map, so some values are "
    "missing, or those of part of a region. Check the field of view and the mask.",
)
ATLAS_CSF_REMOVED = Finding(
    "atlas-csf-removed",
    "CSF was taken out of a nucleus's label.",
    "{share:.0%} of the atlas's {nucleus} lay in fluid, as with enlarged ventricles. That "
    "part is left out of its labels and statistics, but the rest may be misplaced too. Look "
    "at the outlines, or give regions from a segmentation of this subject.",
)
ATLAS_CSF_IN_NUCLEUS = Finding(
    "atlas-csf-in-nucleus",
    "A nucleus's label still holds CSF.",
    "By {name}, about {share:.0%} of the atlas's {nucleus} lies in fluid, as with enlarged "
    "ventricles. It is still in the statistics, as only a clear R2* map can take it out. Look "
    "at the outlines, or give regions from a segmentation of this subject.",
)
ATLAS_CSF_UNCHECKED = Finding(
    "atlas-csf-unchecked",
    "No image shows whether the nuclei's labels hold CSF.",
    "No image of this scan tells fluid from tissue, so the atlas's nuclei were not checked "
    "for it. If the ventricles are enlarged, look at the caudate's outline.",
    kind=Kind.NOTE,
)
LABELS_SIDES_SWAPPED = Finding(
    "labels-sides-swapped",
    "The labels named left lie on the right.",
    "The sides of {path} are swapped: for {swapped} of {pairs} structures, the left label lies to "
    "the right of the right one. Either the labels or the scan were mirrored, or the table of "
    "names is wrong. Check both headers' orientation, and correct the one that is wrong.",
)
LABELS_INTERPOLATED = Finding(
    "labels-interpolated",
    "The labels were interpolated as if they were intensities.",
    "{path} seems to have been interpolated linearly and rounded: along its borders lie labels "
    "whose numbers are between their neighbours'. So regions hold voxels of others, and some do "
    "not exist. Give the original, which may be on any grid.",
)
LABELS_ON_QFORM = Finding(
    "labels-on-qform",
    "The scan's qform and sform disagree, and the labels follow the qform.",
    "The qform and the sform of {scan} disagree. The sform is used, but {path} was made on the "
    "qform, so its regions are misplaced. Give the labels the scan's sform, or copy the scan's "
    "qform to its sform.",
)
NUCLEUS_MISPLACED = Finding(
    "nucleus-misplaced",
    "A label that is named as a nucleus does not lie where that nucleus does.",
    "In {path}, these labels lie far from the nuclei that they are named after, and are left out "
    "of the whole nuclei: {names}. Check that the table of names belongs to the image, and rename "
    "any that is another structure.",
)
SEGMENTATION_MISALIGNED = Finding(
    "segmentation-misaligned",
    "The segmentation does not fit the scan.",
    "The segmentation {path} does not fit the scan: {cause}, so the regions' values are "
    "unreliable. It may be from another session, subject or space. If it lies on a T1w that the "
    "dataset has, put space-T1w in its name. Otherwise register it to this scan, "
    "and name the result with the scan's own entities, such as ses- and run-.",
    explained_by=(LABELS_SIDES_SWAPPED,),
)
REFERENCE_OUTSIDE_BRAIN = Finding(
    "reference-outside-brain",
    "Much of the reference region lies off the brain.",
    "{outside:.0%} of the reference region {path} lies off the brain, so every value may be "
    "offset. Register it to this scan, or choose another region.",
)
ATLAS_CONTRAST_REVERSED = Finding(
    "atlas-contrast-reversed",
    "The atlas fits only with the map's contrast reversed.",
    "The atlas fits {name} only with its contrast reversed (correlation {correlation:.2f}).",
    remedies={
        "χ": "If the veins are bright, the nuclei are calcified and χ is right. Only if "
        "the veins are dark too, reverse `phase_sign`.",
        "FA": "Check that the map is FA, and that the template is T1-weighted.",
    },
)
SEGMENTATION_NOT_FOUND = Finding(
    "segmentation-not-found",
    "The derivatives have labels, but none that serve this scan.",
    "{scan} gets no regions from --derivatives: {cause}.",
    kind=Kind.NOTICE,
)
LABELS_NOT_USED = Finding(
    "labels-not-used",
    "A file that looks like labels is not used.",
    "{scan} does not use {files}: {cause}.",
    kind=Kind.NOTE,
)
LABELS_UNREADABLE = Finding(
    "labels-unreadable",
    "A further set of labels cannot be read, and is left out.",
    "The labels '{name}' are left out of the table. {error}",
)
