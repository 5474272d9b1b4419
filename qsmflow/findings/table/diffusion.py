"""Diffusion series and their tensors."""

from qsmflow.findings.declaration import Finding, Kind

B0_VOLUMES_DISAGREE = Finding(
    "b0-volumes-disagree",
    "The b = 0 volumes differ in brightness.",
    "The b = 0 volumes disagree in brightness by {spread:.0%}, or others of equal b-value do, which "
    "biases the diffusivities. If runs were joined, bring them to one scale or fit them apart. "
    "Otherwise remove the odd volumes.",
)
RUN_GAINS_MATCHED = Finding(
    "run-gains-matched",
    "Runs with different gains were brought to one scale.",
    "Volumes of equal b-value disagree in brightness by {spread:.0%}, as if runs with different "
    "gains were joined at volume {where}. They are brought to one scale. If they start "
    "elsewhere or differ in echo time, fit them apart.",
)
SHELL_GAINS_DISAGREE = Finding(
    "shell-gains-disagree",
    "Two shells seem to have different gains.",
    "The shells disagree: the gain seems to change at volume {where}, which biases the "
    "diffusivities. The parts have no b-value in common, so nothing is changed. Fit only the "
    "shell that was acquired with the b = 0 volumes; `max_b` leaves out the higher.",
)
DWI_SCALE_UNCORRECTED = Finding(
    "dwi-scale-uncorrected",
    "The signal's scale changes within the series, and is left so.",
    "The signal's scale changes by about {spread:.0%} within the series, which biases the "
    "diffusivities. It is left so, as the correction of drift is off, or the data cannot tell a "
    "drift from a faulty volume or a change of gain. Look through the volumes.",
)
DROPOUT_B0 = Finding(
    "dropout-b0",
    "Slices at b = 0 with dropout were left out.",
    "Volume {volumes}, at b = 0, has slices with dropout, which are left out.",
    kind=Kind.NOTE,
)
B0_VOLUME_DIM = Finding(
    "b0-volume-dim",
    "A b = 0 volume is darker than the others.",
    "Volume {volume}, at b = 0, is {spread:.0%} darker than the other volumes predict, which "
    "lowers the diffusivities. Remove it from the series and its gradient table.",
    explained_by=(DROPOUT_B0,),
)
DWI_NOISE_VOLUMES = Finding(
    "dwi-noise-volumes",
    "Some volumes hold only noise, and are left out.",
    "Volume {volumes}, counting from 1, is listed as b = 0 but is as dark as the darkest weighted "
    "ones, as a scan of noise is. It is left out. If it shows the head, check the b-values.",
)
SHELL_NOT_ALIGNED = Finding(
    "shell-not-aligned",
    "The volumes of a shell could not be aligned.",
    "The volumes at b = {b:g} could not be aligned with each other, and are left as they are. "
    "Look through them, and remove any that are broken.",
)
DIFFUSIVITY_IMPLAUSIBLE = Finding(
    "diffusivity-implausible",
    "No living brain has this diffusivity.",
    "The median diffusivity is {median:.2g} mm²/s, but a living brain has about 0.0008. Check "
    "that the b-values are in s/mm², and in the order of the volumes.",
)
GRADIENT_TABLE_ORDER = Finding(
    "gradient-table-order",
    "The gradient table is not in the order of the volumes.",
    "The gradient table explains only {share:.0%} of how the signal varies between the "
    "volumes, so FA is too low and the directions are wrong. Its entries seem to be in "
    "another order than the volumes, or from another series. Use this series' own table.",
)
DWI_ORIENTATION_UNKNOWN = Finding(
    "dwi-orientation-unknown",
    "The header gives no usable orientation.",
    "{path} {problem}. Directions in world space may be wrong: check the colour FA, and "
    "correct the header if they are.",
)
GRADIENT_TABLE_AXES = Finding(
    "gradient-table-axes",
    "The gradient table is not in the image's axes.",
    "The gradient table seems not to be in the image's axes, so the tensors' directions are "
    "likely wrong, though FA and MD are not. Fibres run {ratio:.1f} times as far if you "
    "{change}.{others}",
)
BVEC_CONVENTION_GUESSED = Finding(
    "bvec-convention-guessed",
    "The b-vectors' convention rests on the file's name.",
    "{bvec} is read along the image's axes, as the series looks like QSIPrep's. Confirm that "
    "with `bvec_convention` image, or set it to fsl: the wrong one mirrors the tensors.",
)
GRADIENT_TABLES_DISAGREE = Finding(
    "gradient-tables-disagree",
    "The `.bvec` and `.b` files give different directions.",
    "{bvec} and {name} do not give the same directions, and the first is used. Remove the one "
    "that is wrong.",
)
PHASE_ENCODING_INVALID = Finding(
    "phase-encoding-invalid",
    "The sidecar's phase-encoding direction is not valid.",
    "{path} has {key} = {text!r}, which is none of {allowed}. It is ignored, and the axis is "
    "found from the images.",
)
PHASE_AXIS_CONTRADICTED = Finding(
    "phase-axis-contradicted",
    "The eddy currents act along another axis than the stated one.",
    "Eddy currents distort the images along another axis than the stated phase-encoding axis, and "
    "are corrected along the one that the images show. Correct PhaseEncodingDirection in the "
    "sidecar; it goes stale when an image's axes are reordered.",
)
B0_POLARITY_DIFFERS = Finding(
    "b0-polarity-differs",
    "Some b = 0 volumes seem to have the opposite phase encoding.",
    "Counting only the b = 0 volumes, number {volumes} is distorted unlike the rest of the series, "
    "as if its phase encoding had the opposite polarity. That spoils the tensors near the sinuses "
    "and the ears. Move it out of the series and its gradient table, into fmap/ as an _epi image.",
)
BVEC_SHARED_ACROSS_TILTS = Finding(
    "bvec-shared-across-tilts",
    "Scans of different tilt share one `.bvec`.",
    "{bvec} also serves {other}, which is tilted by {angle:.0f}° against this scan. Its directions "
    "follow the image's axes, so unless the scanner turned its gradients with the slices, one scan's "
    "tensors point that far off. Give each scan its own .bvec, as dcm2niix writes it.",
)
DWI_NAN_VOXELS = Finding(
    "dwi-nan-voxels",
    "Some measurements are NaN or infinite.",
    "{name}: {count} voxels are NaN or infinite in some volume. Each is fitted from its other "
    "volumes, or left out if those are too few.",
)
DWI_BLANK_VOLUMES = Finding(
    "dwi-blank-volumes",
    "Some volumes are blank, in whole or in part.",
    "{name} is blank in all or part of volume {volumes}, counting from 1. Tensors there are "
    "fitted from the other volumes, or left out if those are too few.",
)
DWI_MOTION_UNCORRECTED = Finding(
    "dwi-motion-uncorrected",
    "Motion or dropout was found, and not corrected.",
    "{faults}, which is not corrected, so FA is too high and the directions are off. Switch "
    "`correct_motion` on.",
)
DROPOUT_VOLUMES = Finding(
    "dropout-volumes",
    "Most slices of a volume have dropout.",
    "Most slices of volume {volumes} are dimmed, and are left out. Look at the images, for a "
    "fault of the scan.",
)
DWI_LARGE_MOTION = Finding(
    "dwi-large-motion",
    "The head moved much from volume to volume.",
    "The head moved by {framewise:.1f} mm from one volume to the next, on average. Motion "
    "within a volume cannot be corrected: check the FA, and consider excluding the scan.",
)
DROPOUT_FREQUENT = Finding(
    "dropout-frequent",
    "Many slices have dropout, or are missing.",
    "{share:.0%} of the slices are dimmed or missing, so the tensors rest on fewer "
    "directions. Check the report's plot, and consider excluding the scan.",
)
TOO_FEW_MEASUREMENTS = Finding(
    "too-few-measurements",
    "A part of the brain has no tensor.",
    "{share:.0%} of the brain has too few measurements left for a tensor, and is 0 in the "
    "maps. Average them only within the mask of the tensors.",
)
TENSOR_MISFIT = Finding(
    "tensor-misfit",
    "The tensors fit the signal poorly.",
    "The tensors fit the signal poorly. If you gave --dti-noise, leave it out. Otherwise "
    "check the gradient table, and look for artefacts.",
)
DWI_LOW_SNR = Finding(
    "dwi-low-snr",
    "The signal is little above the noise.",
    "The signal is only {snr:.1f} times the noise, so the maps lean heavily on the denoiser. "
    "Compare them with the desc-raw maps, and only with scans as noisy.",
)
