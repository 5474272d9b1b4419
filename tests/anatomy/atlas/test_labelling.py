"""Registering an atlas, judged by a phantom whose nuclei are known, and by a real brain."""

import multiprocessing
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from qsmflow import dti
from qsmflow.anatomy.atlas.labelling import (
    Atlas,
    Start,
    register_to_diffusion,
    register_to_susceptibility,
)
from qsmflow.anatomy.atlas.model import model_of
from qsmflow.anatomy.atlas.nuclei import nucleus_named
from qsmflow.compute.threads import limit_threads
from qsmflow.errors import InputError
from qsmflow.findings import collecting
from qsmflow.io.atlas.reading import open_atlas
from qsmflow.io.files.nifti import open_image
from qsmflow.simulate import head as phantom
from qsmflow.spaces.resampling import resample_map
from qsmflow.spaces.transforms import Affine
from qsmflow.spaces.volume import Lattice, Volume, apply_affine, voxel_centres
from tests import atlases

pytest.importorskip("picsl_greedy")

SHIFT = np.array([[14], [-20], [9]])


@cache
def atlas():
    return atlases.make_atlas(3.5)


def into_phantom(points, degrees=(0, 0, 0), swelling=0.0):
    """A head that is smaller, shifted and turned, with its right ventricle swollen by some mm."""
    points = 1.1 * Rotation.from_rotvec(degrees, degrees=True).as_matrix() @ (points - SHIFT)
    offset = points - np.array([[7], [0], [16]])
    return points - swelling / 9 * offset * np.exp(-np.sum(offset**2, 0) / (2 * 15**2))


@cache
def subject(**change):
    """The tissues and true labels in (x, y, z) order, on a grid that is not the atlas's."""
    source, shape = atlases.template_head(2.0), (56, 60, 56)
    affine = np.diag([3.0, 3.0, 3.0, 1])
    affine[:3, 3] = SHIFT[:, 0] - 1.5 * np.array(shape)
    indices = apply_affine(
        np.linalg.inv(source.affine), into_phantom(voxel_centres(shape, affine), **change)
    )
    tissues, labels = (
        ndimage.map_coordinates(values, indices, order=0).reshape(shape)
        for values in (source.labels, atlases.true_labels(source))
    )
    return phantom.Head(tissues, affine), labels


def noisy(values, size):
    return values + np.random.default_rng(0).normal(0, size, values.shape)


def register(head, chi=None, using=None, affine=None, **more):
    chi = noisy(head.chi, 0.01) if chi is None else chi
    affine = head.affine if affine is None else affine
    with collecting() as found:
        result = register_to_susceptibility(using or atlas(), chi, head.brain, affine, **more)
    return result, found


def least_dice(labels, truth):
    return min(
        2 * np.sum((labels == i) & (truth == i)) / (np.sum(labels == i) + np.sum(truth == i))
        for i in atlases.NAMES
    )


@cache
def plain():
    return register(subject()[0])


def test_the_nuclei_are_found_without_a_warning():
    result, found = plain()
    assert least_dice(result.labels, subject()[1]) > 0.7
    assert not found.warnings
    assert found.figures["atlas_overlap"] > 0.93
    assert found.figures["atlas_correlation"] > 0.7
    assert found.figures["atlas_coverage"] == 1


def test_both_transforms_are_the_true_ones():
    result, (head, labels) = plain()[0], subject()
    points = apply_affine(head.affine, np.argwhere(labels).T)
    in_template = result.to_scan(points)
    assert np.linalg.norm(in_template - into_phantom(points), axis=0).mean() < 1.5
    assert np.abs(result.to_template(in_template) - points).max() < 0.3
    chi = resample_map(
        Volume(head.chi, head.affine),
        result.to_template,
        Lattice(atlas().labels.shape, atlas().affine),
        mask=head.brain,
    )
    assert np.median(chi[atlas().labels == 5]) == pytest.approx(0.15, abs=0.025)


def start_off_by(error):
    to_scan = Affine.about(SHIFT[:, 0], 1.1 * np.eye(3), error - SHIFT[:, 0])
    return Start(to_scan.inverse(), to_scan)


def test_a_start_is_refined_at_the_nuclei_and_kept_elsewhere():
    (head, truth), start = subject(), start_off_by(np.array([0, 3, 0]))
    result, found = register(head, start=start)
    nuclei = apply_affine(head.affine, np.argwhere(truth).T)
    assert np.linalg.norm(result.to_scan(nuclei) - into_phantom(nuclei), axis=0).mean() < 1.5
    assert np.abs(result.to_template(result.to_scan(nuclei)) - nuclei).max() < 0.3
    cortex = apply_affine(head.affine, np.argwhere(head.brain).T)
    cortex = cortex[:, cortex[2] > cortex[2].max() - 15]
    np.testing.assert_allclose(result.to_scan(cortex), start.to_scan(cortex), atol=0.01)
    assert least_dice(result.labels, truth) > least_dice(plain()[0].labels, truth) - 0.03
    assert not found.warnings


def test_a_wrong_start_is_warned_of():
    _, found = register(subject()[0], start=start_off_by(np.array([0, 30, 0])))
    assert [warning.code for warning in found.warnings] == ["atlas-shape-mismatch"]


@pytest.mark.parametrize("start", [None, start_off_by(np.zeros(3))], ids=["alone", "from a start"])
def test_a_template_without_labels_gives_a_space(start):
    (head, truth), bare = subject(), Atlas.unlabelled(atlas().template, atlas().affine)
    result, found = register(head, using=bare, start=start)
    nuclei = apply_affine(head.affine, np.argwhere(truth).T)
    assert np.linalg.norm(result.to_scan(nuclei) - into_phantom(nuclei), axis=0).mean() < 3
    assert not result.labels.any() and not found.warnings
    assert "atlas_coverage" not in found.figures


def test_a_turned_head_with_one_large_ventricle_keeps_its_sides():
    head, truth = subject(degrees=(30, 0, -12), swelling=7.0)
    assert np.sum(head.labels == phantom.FLUID) > 2 * np.sum(subject()[0].labels == phantom.FLUID)
    chi = noisy(head.chi + 0.04 * (truth == 3), 0.01)  # more iron in the left putamen
    result, found = register(head, chi, r2star=noisy(phantom.TISSUES[head.labels, 1], 2))
    assert least_dice(result.labels, truth) > 0.6
    left, right = (np.median(chi[result.labels == i]) for i in (3, 4))
    assert left - right == pytest.approx(0.04, abs=0.01)
    assert not found.warnings


def test_the_storage_order_and_a_tilted_header_do_not_swap_sides():
    head, truth = subject()
    stored = np.array(
        [[0, -1, 0, head.labels.shape[0] - 1], [0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1]]
    )
    tilt = np.eye(4)
    tilt[:3, :3] = Rotation.from_rotvec((0, 30, 0), degrees=True).as_matrix()
    other = phantom.Head(head.labels[::-1].transpose(2, 0, 1), tilt @ head.affine @ stored)
    result, found = register(other)
    assert least_dice(result.labels.transpose(1, 2, 0)[::-1], truth) > 0.7
    assert not found.warnings


def test_an_atlas_without_known_nuclei_registers_by_its_tissues():
    head, truth = subject(degrees=(15, 0, 0))
    unknown = replace(atlas(), names={i: f"parcel {i}" for i in atlases.NAMES})
    result, found = register(head, using=unknown, magnitude=noisy(atlases.t1_weighted(head), 3))
    assert least_dice(result.labels, truth) > 0.6
    assert not found.warnings


def test_diffusion_maps_are_labelled():
    head, truth = subject(degrees=(0, 20, 0))
    fluid, white = (head.labels == tissue for tissue in (phantom.FLUID, phantom.WHITE))
    fa, md = noisy(0.15 + 0.5 * white, 0.04), noisy(8e-4 + 2e-3 * fluid, 5e-5)
    with collecting() as found:
        result = register_to_diffusion(
            atlas(), fa, md, 900.0 + 900 * fluid, head.brain, head.affine
        )
    assert least_dice(result.labels, truth) > 0.65
    assert not found.warnings


def test_diffusion_maps_refine_a_start():
    (head, truth), start = subject(), start_off_by(np.array([0, 3, 0]))
    fluid, white = (head.labels == tissue for tissue in (phantom.FLUID, phantom.WHITE))
    maps = noisy(0.15 + 0.5 * white, 0.04), noisy(8e-4 + 2e-3 * fluid, 5e-5), 900.0 + 900 * fluid
    result = register_to_diffusion(atlas(), *maps, head.brain, head.affine, start=start)
    assert least_dice(result.labels, truth) > 0.65
    top = apply_affine(head.affine, np.argwhere(head.brain)[[np.nonzero(head.brain)[2].argmax()]].T)
    np.testing.assert_allclose(result.to_scan(top), start.to_scan(top), atol=0.01)


def plain_labels_on(threads):
    with limit_threads(threads):
        return register(subject()[0])[0].labels


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_rerun_on_other_threads_is_identical_and_silent(capfd, tmp_path, monkeypatch):
    labels = plain()[0].labels  # the library has run before the fork
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with multiprocessing.get_context("fork").Pool(1) as pool:
        again = pool.apply_async(plain_labels_on, (5,)).get(300)
    np.testing.assert_array_equal(again, labels)
    assert tuple(capfd.readouterr()) == ("", "")
    assert not list(tmp_path.iterdir())


def small():
    return atlases.template_head(4.0)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("no brain", "not shaped like"),
        ("noise", "does not look like"),
        ("thin slab", "too little to place"),
        ("upper half", "regions lie within the map"),
        ("upside down", "orientation is probably wrong"),
    ],
)
@pytest.mark.finding("atlas-shape-mismatch", case="no brain-not shaped like")
@pytest.mark.finding("atlas-low-correlation", case="noise-does not look like")
@pytest.mark.finding("atlas-small-field-of-view", case="thin slab-too little to place")
@pytest.mark.finding("atlas-partial-coverage", case="upper half-regions lie within the map")
@pytest.mark.finding("atlas-head-rotated", case="upside down-orientation is probably wrong")
def test_a_failure_is_named(fault, cause):
    head, chi = small(), None
    if fault == "no brain":
        x, y, z = np.abs(head.positions)
        head = replace(head, labels=np.where((x < 65) & (y < 80) & (z < 60) & (x + z > 60), 3, 0))
        chi = noisy(head.chi, 0.01)
    elif fault == "noise":
        chi = ndimage.gaussian_filter(noisy(0 * head.chi, 0.1), 0.7)
    elif fault in ("thin slab", "upper half"):
        head = replace(
            head, labels=head.labels[:, :, slice(18, 23) if "slab" in fault else slice(21, None)]
        )
    else:
        head = replace(head, affine=np.diag([-1, 1, -1, 1]) @ head.affine)
    warnings = register(head, chi, atlases.make_atlas(4.0))[1].warnings
    assert any(cause in warning for warning in warnings), warnings


@pytest.mark.obeys("atlas-contrast-reversed")
def test_reversing_a_wrong_sign_restores_the_regions_values():
    head, atlas = small(), atlases.make_atlas(4.0)
    (wrong, warned), (right, silent) = (register(head, sign * head.chi, atlas) for sign in (-1, 1))
    assert "Only if the veins are dark too, reverse `phase_sign`" in warned.warnings[0]
    assert not silent.warnings
    assert -head.chi[wrong.labels > 0].mean() < 0 < head.chi[right.labels > 0].mean()
    assert least_dice(right.labels, atlases.true_labels(head)) > 0.9


def test_unusable_arrays_are_refused():
    head = small()
    with pytest.raises(InputError, match="mask is empty"):
        register(head, np.nan * head.chi)
    with pytest.raises(InputError, match=r"magnitude .* one shape"):
        register(head, magnitude=head.chi[None])
    with pytest.raises(InputError, match="affine"):
        register(head, affine=np.zeros((4, 4)))
    with pytest.raises(InputError, match="empty"):
        replace(atlas(), labels=0 * atlas().labels)


@pytest.mark.parametrize(
    ("nucleus", "names"),
    [
        (
            "caudate",
            "Left-Caudate|Caudate_L|Ca_LH|CAU-DA-rh|L Caudate Nucleus|LeftCaudate|RCaudate|vCa_L",
        ),
        ("putamen", "R Putamen|Pu_RH|PUT-lh|left-putamen|PUTAMEN_LEFT|aPUT-rh|dlPu_L"),
        ("pallidum", "Right-Pallidum|GPe_LH|GPi|aGP-rh|L Globus Pallidus externa|GP-l"),
        ("ventral pallidum", "L Ventral Pallidum|VeP_RH"),
        ("substantia nigra", "SNr|SNc_PBP_VTA_LH|SN_pc_L|SN-r|left-substantia-nigra"),
        ("red nucleus", "RN_LH|Red_N_R|RedNucleus|Nucleus ruber"),
        ("subthalamic nucleus", "STH_LH|STN|left-subthalamic-nuclei"),
        ("dentate nucleus", "Left_Dentate|Dentate nucleus R|DN"),
        ("accumbens", "Left-Accumbens-area|NAC_LH|NAc-shell-rh|N_Acc_L"),
        ("thalamus", "Left-Thalamus-Proper|thal-lh-pulvinar|THA-DP-rh|mPFtha_L|Thal_MDm_R|Th_L"),
        (
            None,
            "L Hypothalamus|left-dentate-gyrus|left-CA1|ctx-lh-caudalmiddlefrontal|Background"
            "|Posterior thalamic radiation R|left-internal-capsule|Hippocampus|7"
            "|L_PGp|TH_L|Left-CA|Hypo-thalamus|Putamen PVS|Left putamen haemorrhage"
            "|Dentato-rubro-thalamic tract|Left-pallidum-intensity-abnormality",
        ),
    ],
)
def test_nuclei_are_recognised_by_their_usual_names(nucleus, names):
    assert {name: nucleus_named(name) for name in names.split("|")} == dict.fromkeys(
        names.split("|"), nucleus
    )


def test_importing_loads_no_slow_library():
    code = (
        "import sys, qsmflow.anatomy.atlas.labelling;"
        "print({'picsl_greedy', 'SimpleITK', 'nibabel', 'scipy.ndimage'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.fixture(scope="module")
def cit168(real_data):
    return open_atlas(real_data / "atlas-cit168").read()


def test_a_real_brain_tilted_by_30_degrees(real_data, cit168):
    images = [open_image(real_data / f"qsm2016/{n}.nii.gz") for n in ("cosmos", "mask", "regions")]
    chi, mask, regions = (image.read_volume() for image in images)
    tilt = np.eye(4)
    tilt[:3, :3] = Rotation.from_rotvec((30, 0, 0), degrees=True).as_matrix()
    with collecting() as found:
        labels = register_to_susceptibility(
            cit168, chi, mask > 0, tilt @ images[0].grid.array_affine
        ).labels
    for region, name in enumerate(("Caudate", "Putamen", "Globus", "Red Nucleus", "Nigra"), 1):
        right = [index for index, label in cit168.names.items() if name in label]
        assert np.isin(labels[regions == region], right).mean() >= 0.9, name
    assert not found.warnings


def test_a_real_diffusion_slab_has_its_nuclei_in_grey_matter(real_data, cit168):
    stem = real_data / "dwi-5angles/sub-01/dwi/sub-01_acq-2axis_dwi"
    image = open_image(f"{stem}.nii.gz")
    # FA and MD do not depend on the directions' axes.
    gradients = dti.Gradients(np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T)
    signal, sizes = image.read(), image.grid.spacing
    series = dti.Series(signal, gradients, dti.diffusion_mask(signal, gradients, sizes), sizes)
    field = dti.fit_tensors(series)
    maps = dti.tensor_maps(field.tensors)
    with collecting() as found:
        labels = register_to_diffusion(
            cit168, maps.fa, maps.md, field.s0, series.mask, image.grid.array_affine
        ).labels
    for striatum in (1, 2, 3, 4):  # between the capsules, and beside the ventricles
        assert np.median(maps.fa[labels == striatum]) < 0.27
        assert np.median(maps.md[labels == striatum]) < 0.9e-3
    assert not found.warnings


def test_an_mni_atlas_without_the_nuclei_is_given_their_iron(cit168):
    named, unnamed = (model_of(a, 3.0) for a in (cit168, replace(cit168, names={})))
    assert unnamed.has_iron
    assert np.median(unnamed.chi[named.chi > 0.09]) > 0.09
