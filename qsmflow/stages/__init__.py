"""The pipelines, as plain data. Flags, verbs, interfaces, graphs, outputs and reports follow from it."""

import re

from qsmflow.stages import atlas, resample, t1w, templates
from qsmflow.stages.dti import distortion, merging, motion, tensors
from qsmflow.stages.dti import products as d
from qsmflow.stages.output_spaces import to_output_spaces
from qsmflow.stages.pipeline import Pipeline
from qsmflow.stages.qsm import coils, csf, mapping, separation, swi
from qsmflow.stages.qsm import products as p

QSM = Pipeline(
    inputs=(
        *mapping.SCAN_FILES, p.ECHO_TIMES, p.FIELD_STRENGTH, p.PHASE_UNITS,
        p.BRAIN_MASK, p.REFERENCE_REGION, p.SEGMENTATION, p.LABEL_NAMES, p.LABEL_SETS, t1w.T1W,
    ),
    stages=(
        coils.COMBINE,
        mapping.READ,
        t1w.ALIGN_ECHOES,
        t1w.CARRY_TO_ECHOES,
        mapping.MASKS,
        mapping.UNWRAP,
        mapping.BACKGROUND,
        mapping.INVERT,
        mapping.RELAXATION,
        templates.REGISTER_T1W,
        atlas.OF_SUSCEPTIBILITY,
        csf.VENTRICLES,
        mapping.REFERENCE,
        separation.SPIN_ECHO,
        separation.SEPARATION,
        swi.WEIGHTING,
        templates.REGISTER_SUSCEPTIBILITY,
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
        t1w.T1W,
    ),
    stages=(
        distortion.DISTORTION,
        motion.MOTION,
        merging.MERGING,
        t1w.ALIGN_DIFFUSION,
        t1w.CARRY_TO_DIFFUSION,
        tensors.FIT,
        tensors.DENOISE,
        tensors.MAPS,
        tensors.RAW_MAPS,
        templates.REGISTER_T1W,
        atlas.OF_TENSORS,
        templates.REGISTER_TENSORS,
    ),
    scan_facts=tensors.scan_facts,
)
SUSCEPTIBILITY_TO_TEMPLATE = atlas.to_template(QSM, p.QSM_MASK, "to-template")
TENSORS_TO_TEMPLATE = atlas.to_template(DTI, d.BRAIN_MASK, "dti-to-template")
# A projection across the scan's slices means nothing across another grid's.
SUSCEPTIBILITY_TO_SPACES = to_output_spaces(QSM, p.QSM_MASK, without=(swi.MINIMUM_PROJECTION,))
TENSORS_TO_SPACES = to_output_spaces(DTI, d.BRAIN_MASK)
QSM = QSM.followed_by(SUSCEPTIBILITY_TO_TEMPLATE, SUSCEPTIBILITY_TO_SPACES)
DTI = DTI.followed_by(TENSORS_TO_TEMPLATE, TENSORS_TO_SPACES)
PIPELINES = {"qsm": QSM, "dti": DTI}
STAGES = [stage for pipeline in PIPELINES.values() for stage in pipeline.stages]
TOOLS = [resample.RESAMPLE]  # stages of no pipeline
PRODUCTS = [product for pipeline in PIPELINES.values() for product in pipeline.products.values()]
_DRAFTS = [re.split("[/_]", product.bids)[-1] for product in PRODUCTS if product.draft]
DRAFT_NAMES = [f"*_{ending}" if "." in ending else f"*_{ending}.*" for ending in _DRAFTS]
