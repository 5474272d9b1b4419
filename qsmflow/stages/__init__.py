"""The pipelines, as plain data. Flags, verbs, interfaces, graphs, outputs and reports follow from it."""

import re

from qsmflow.stages import atlas
from qsmflow.stages.dti import distortion, motion, tensors
from qsmflow.stages.dti import products as d
from qsmflow.stages.pipeline import Pipeline
from qsmflow.stages.qsm import coils, csf, mapping, separation, swi
from qsmflow.stages.qsm import products as p

QSM = Pipeline(
    inputs=(
        *mapping.SCAN_FILES, p.ECHO_TIMES, p.FIELD_STRENGTH, p.PHASE_UNITS,
        p.BRAIN_MASK, p.REFERENCE_REGION, p.SEGMENTATION, p.LABEL_NAMES, p.LABEL_SETS,
    ),
    stages=(
        coils.COMBINE,
        mapping.READ,
        mapping.MASKS,
        mapping.UNWRAP,
        mapping.BACKGROUND,
        mapping.INVERT,
        mapping.RELAXATION,
        atlas.OF_SUSCEPTIBILITY,
        csf.VENTRICLES,
        mapping.REFERENCE,
        separation.SPIN_ECHO,
        separation.SEPARATION,
        swi.WEIGHTING,
    ),
    scan_facts=mapping.scan_facts,
)  # fmt: skip
DTI = Pipeline(
    inputs=(
        d.DWI,
        d.BVAL,
        d.BVEC,
        d.NEIGHBOURS,
        d.BRAIN_MASK,
        p.SEGMENTATION,
        p.LABEL_NAMES,
        p.LABEL_SETS,
    ),
    stages=(
        distortion.DISTORTION,
        motion.MOTION,
        tensors.FIT,
        tensors.DENOISE,
        tensors.MAPS,
        tensors.RAW_MAPS,
        atlas.OF_TENSORS,
    ),
    scan_facts=tensors.scan_facts,
)
SUSCEPTIBILITY_TO_TEMPLATE = atlas.to_template(QSM, p.QSM_MASK, "to-template")
TENSORS_TO_TEMPLATE = atlas.to_template(DTI, d.BRAIN_MASK, "dti-to-template")
QSM = QSM.followed_by(SUSCEPTIBILITY_TO_TEMPLATE)
DTI = DTI.followed_by(TENSORS_TO_TEMPLATE)
PIPELINES = {"qsm": QSM, "dti": DTI}
STAGES = [stage for pipeline in PIPELINES.values() for stage in pipeline.stages]
PRODUCTS = [product for pipeline in PIPELINES.values() for product in pipeline.products.values()]
_DRAFTS = [re.split("[/_]", product.bids)[-1] for product in PRODUCTS if product.draft]
DRAFT_NAMES = [f"*_{ending}" if "." in ending else f"*_{ending}.*" for ending in _DRAFTS]
