"""Write small DICOM series of the phantom, as Siemens, GE and Philips scanners do."""

import json
import re
import struct
import subprocess
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from qsmflow.simulate import head as phantom
from tests import scans

pydicom = pytest.importorskip("pydicom", reason="the extra 'dicom' is not installed")
dcm2niix = pytest.importorskip("dcm2niix", reason="the extra 'dicom' is not installed")
Dataset, uid = pydicom.Dataset, pydicom.uid

SIEMENS, GE, PHILIPS = "SIEMENS", "GE MEDICAL SYSTEMS", "Philips Medical Systems"
TIMES = (4.0, 9.0)  # ms
MPRAGE = {
    "ScanningSequence": ["GR", "IR"], "SequenceVariant": ["SK", "SP", "MP"], "InversionTime": 900,
    "RepetitionTime": 2300, "FlipAngle": 9, "SequenceName": "*tfl3d1_16ns",
}  # fmt: skip
SPIN_ECHO = {
    "ScanningSequence": "SE", "RepetitionTime": 3000, "FlipAngle": 90, "MRAcquisitionType": "2D",
    "SequenceName": "*se2d",
}  # fmt: skip
EPI = SPIN_ECHO | {"ScanningSequence": "EP", "SequenceName": "*ep_b1000#1"}
# Rows and columns of each plane, in DICOM's world.
PLANES = {
    "axial": ((1, 0, 0), (0, 1, 0)),
    "sagittal": ((0, 1, 0), (0, 0, -1)),
    "coronal": ((1, 0, 0), (0, 0, -1)),
}


@cache
def tiny_head():
    """Eight oblique axial slices of voxels with three sizes."""
    head = phantom.make_head((12, 11, 20), tilt=10)
    return phantom.Head(head.labels[:, :, :8], head.affine)


@cache
def tiny_signal(times=TIMES, seed=0):
    return phantom.gradient_echoes(tiny_head(), [time / 1000 for time in times], seed=seed)


def _item(**values):
    item = Dataset()
    for key, value in values.items():
        setattr(item, key, value)
    return item


def _rounded(values):
    return [round(float(value), 6) for value in np.ravel(values)]


def _csa(**entries):
    """Siemens's second format of private header."""
    content = b"SV10\4\3\2\1" + struct.pack("<II", len(entries), 77)
    for name, values in entries.items():
        content += struct.pack("<64si4siii", name.encode(), len(values), b"LO", 19, len(values), 77)
        for text in (f"{value}\0".encode() for value in values):
            content += struct.pack("<4i", len(text), len(text), 77, len(text))
            content += text + b"\0" * (-len(text) % 4)
    return content


def _private(dataset, group, creator, *elements):
    block = dataset.private_block(group, creator, create=True)
    for element in elements:
        block.add_new(*element)


def in_plane(volume, affine, plane):
    """(slice, row, column) pixels, the directions of row and column, their spacing, and positions."""
    lps = np.diag([-1, -1, 1]) @ affine[:3]
    row, column = np.array(PLANES[plane])
    axes, steps, origin = [], [], lps[:, 3].copy()
    for direction in (np.cross(row, column), column, row):
        along = direction @ lps[:, :3] / np.linalg.norm(lps[:, :3], axis=0)
        axes.append(axis := int(np.abs(along).argmax()))
        steps.append(np.sign(along[axis]) * lps[:, axis])
        if along[axis] < 0:
            volume = np.flip(volume, axis)
            origin += (volume.shape[axis] - 1) * lps[:, axis]
    sizes = np.linalg.norm(steps, axis=1)
    positions = origin + np.outer(range(volume.shape[axes[0]]), steps[0])
    return volume.transpose(axes), np.r_[steps[2] / sizes[2], steps[1] / sizes[1]], sizes, positions


@dataclass
class Exam:
    """One study. Each method writes series into `folder`, and returns their files."""

    folder: Path
    vendor: str = SIEMENS
    name: str = "Lindqvist^Märta"
    patient: str = "HX4471902"
    birth: str = "19631127"
    date: str = "20240305"
    plane: str = "axial"
    affine: np.ndarray = field(default_factory=lambda: tiny_head().affine)

    def _uid(self, *more):
        facts = (self.name, self.patient, self.date, *more)
        return uid.generate_uid(entropy_srcs=[json.dumps(facts)])

    def _common(self, number, minute, pixels, sizes, tags):
        clock = f"10{number if minute is None else minute:02}07.5"
        dataset = _item(
            SpecificCharacterSet="ISO_IR 100", SOPClassUID=uid.MRImageStorage, Modality="MR",
            PatientName=self.name, PatientID=self.patient, PatientBirthDate=self.birth,
            PatientSex="F", PatientPosition="HFS", StudyDate=self.date, StudyTime="095500",
            StudyInstanceUID=self._uid(), FrameOfReferenceUID=self._uid("frame"),
            SeriesInstanceUID=self._uid(number), SeriesNumber=number, AcquisitionNumber=1,
            AcquisitionDate=self.date, AcquisitionTime=clock, Manufacturer=self.vendor,
            # Misleading, and full of what must not get out.
            SeriesDescription=f"localizer {self.name}", ProtocolName=f"t1_swi {self.patient}",
            ImageComments=f"{self.name} {self.birth}", StudyDescription=self.name,
            MagneticFieldStrength=3, ImagingFrequency=127.732, MRAcquisitionType="3D",
            ScanningSequence="GR", SequenceVariant="SP", RepetitionTime=30, FlipAngle=15,
            InPlanePhaseEncodingDirection="COL", SliceThickness=_rounded(sizes[0])[0],
            PixelSpacing=_rounded(sizes[1:]), Rows=pixels.shape[1], Columns=pixels.shape[2],
            SamplesPerPixel=1, PhotometricInterpretation="MONOCHROME2", BitsAllocated=16,
            BitsStored=16, HighBit=15, PixelRepresentation=int(self.vendor == GE),
        )  # fmt: skip
        dataset.update(_item(**tags))
        dataset.file_meta = pydicom.FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        return dataset

    def _save(self, dataset, pixels, paths):
        dataset.InstanceNumber = len(paths) + 1
        dataset.SOPInstanceUID = self._uid(int(dataset.SeriesNumber), len(paths))
        dataset.add_new("PixelData", "OW", np.rint(pixels).astype("<i2").tobytes())
        self.folder.mkdir(parents=True, exist_ok=True)
        paths.append(self.folder / f"IM{dataset.SOPInstanceUID[-12:]}")
        dataset.save_as(paths[-1], enforce_file_format=True)

    def _encode(self, dataset, signal, part, words):
        """Mark the part as the vendor does, and return the stored values."""
        scaled, angle = 2000 * signal, np.angle(signal)
        if self.vendor == GE:
            dataset.ImageType = words or ["ORIGINAL", "PRIMARY", "OTHER"]
            _private(dataset, 0x43, "GEMS_PARM_01", (0x2F, "SS", "MPRI".index(part)))
            return {"M": abs(scaled), "P": 1000 * angle, "R": scaled.real, "I": scaled.imag}[part]
        if self.vendor == PHILIPS:
            kind = "PHASE MAP" if part == "P" else "M_FFE"
            dataset.ImageType = words or ["ORIGINAL", "PRIMARY", kind, part, "FFE"]
            scaling = (1.534554, -3142, 651.74) if part == "P" else (1, 0, 1)
            _private(dataset, 0x2005, "Philips MR Imaging DD 001", (0x0E, "FL", scaling[2]))
        else:
            dataset.ImageType = words or ["ORIGINAL", "PRIMARY", part, "ND"]
            scaling = (2, -4096) if part == "P" else (1, 0)
        dataset.RescaleSlope, dataset.RescaleIntercept = scaling[:2]
        return (angle / np.pi + 1) * 2047.5 if part == "P" else abs(scaled)

    def series(self, number, volumes, minute=None, adjust=None, **tags):
        """`volumes` are (complex volume, part, tags of its own). `adjust` sees each's dataset."""
        paths = []
        for n, (signal, part, own) in enumerate(volumes):
            pixels, orientation, sizes, positions = in_plane(signal, self.affine, self.plane)
            dataset = self._common(number, minute, pixels, sizes, tags | own)
            pixels = self._encode(dataset, pixels, part, (tags | own).get("ImageType"))
            dataset.ImageOrientationPatient = _rounded(orientation)
            if adjust:
                adjust(dataset, n)
            for position, one in zip(positions, pixels, strict=True):
                dataset.ImagePositionPatient = _rounded(position)
                self._save(dataset, one, paths)
        return paths

    def echoes(self, number, parts, times=TIMES, signal=None, **more):
        signal = tiny_signal(tuple(times)) if signal is None else signal
        volumes = [
            (echo, part, {"EchoTime": time, "EchoNumbers": n + 1})
            for n, (time, echo) in enumerate(zip(times, signal, strict=True))
            for part in parts
        ]
        return self.series(number, volumes, **more)

    def gre(self, number=5, **more):
        """Siemens gives the phase the next series, and the others keep it in the same."""
        if self.vendor != SIEMENS:
            return self.echoes(number, "MP", **more)
        name = f"*fl3d{len(more.get('times', TIMES))}r"
        more = {"minute": number, "SequenceName": name} | more
        return self.echoes(number, "M", **more) + self.echoes(number + 1, "P", **more)

    def coils(self, number, part, signals, named=True, **more):
        """Siemens's uncombined images, of shape (coils, echoes, x, y, z)."""
        volumes = [
            (echo, part, {"EchoTime": TIMES[n], "EchoNumbers": n + 1})
            for coil in signals
            for n, echo in enumerate(coil)
        ]

        def adjust(dataset, n):
            coil = n // len(signals[0]) + 1
            if named:
                _private(dataset, 0x51, "SIEMENS MR HEADER", (0x0F, "LO", f"H{5 * coil}"))
            else:
                counters = _csa(ICE_Dims=[f"{coil}_1_1_1_1_1_1_1_1_1_1_1_40"])
                _private(dataset, 0x29, "SIEMENS CSA HEADER", (0x10, "OB", counters))

        return self.series(number, volumes, adjust=adjust, **more)

    def mosaics(self, number, volumes, bvals=None, directions=None, **tags):
        """Siemens's echo-planar images, with directions in NIfTI's world."""
        paths = []
        for n, volume in enumerate(volumes):
            pixels, orientation, sizes, positions = in_plane(volume, self.affine, self.plane)
            (count, rows, columns), side = pixels.shape, int(np.ceil(np.sqrt(len(pixels))))
            tiles = np.pad(pixels, [(0, side**2 - count), (0, 0), (0, 0)])
            mosaic = tiles.reshape(side, side, rows, columns).swapaxes(1, 2)
            mosaic = mosaic.reshape(1, side * rows, side * columns)
            dataset = self._common(number, None, mosaic, sizes, EPI | tags)
            kind = "M" if bvals is None else "DIFFUSION"
            dataset.ImageType = ["ORIGINAL", "PRIMARY", kind, "NONE", "ND", "MOSAIC"]
            dataset.EchoTime, dataset.AcquisitionNumber = 80, n + 1
            dataset.SpacingBetweenSlices = dataset.SliceThickness
            margin = columns * sizes[2] * orientation[:3] + rows * sizes[1] * orientation[3:]
            dataset.ImagePositionPatient = _rounded(positions[0] - (side - 1) / 2 * margin)
            dataset.ImageOrientationPatient = _rounded(orientation)
            entries = {
                "NumberOfImagesInMosaic": [count],
                "SliceNormalVector": np.cross(orientation[:3], orientation[3:]),
                "PhaseEncodingDirectionPositive": [int(number % 2)],
            }
            if bvals is not None:
                entries["B_value"] = [int(bvals[n])]
                entries["DiffusionGradientDirection"] = directions[n] * [-1, -1, 1]
            _private(dataset, 0x29, "SIEMENS CSA HEADER", (0x10, "OB", _csa(**entries)))
            _private(dataset, 0x19, "SIEMENS MR HEADER", (0x28, "FD", 20))  # Hz per encoded pixel
            self._save(dataset, mosaic, paths)
        return paths

    def enhanced(self, number, part, minute, times=TIMES):
        """Siemens XA: a file for each echo."""
        paths, component = [], "PHASE" if part == "P" else "MAGNITUDE"
        for time, echo in zip(times, tiny_signal(times), strict=True):
            pixels, orientation, sizes, positions = in_plane(echo, self.affine, self.plane)
            dataset = self._common(number, minute, pixels, sizes, {"NumberOfFrames": len(pixels)})
            pixels = self._encode(dataset, pixels, part, ["ORIGINAL", "PRIMARY", part, "NONE"])
            dataset.SOPClassUID, dataset.SoftwareVersions = (
                uid.EnhancedMRImageStorage,
                "syngo MR XA30",
            )
            dataset.EchoPulseSequence, dataset.PulseSequenceName = "GRADIENT", "*fl3d2r"
            dataset.ComplexImageComponent = component
            del dataset.ScanningSequence
            dataset.PerFrameFunctionalGroupsSequence = [
                _item(
                    MREchoSequence=[_item(EffectiveEchoTime=time)],
                    MRImageFrameTypeSequence=[
                        _item(FrameType=dataset.ImageType, ComplexImageComponent=component)
                    ],
                    FrameContentSequence=[
                        _item(InStackPositionNumber=n + 1, DimensionIndexValues=[1, n + 1, 1])
                    ],
                    PlanePositionSequence=[_item(ImagePositionPatient=_rounded(position))],
                    PlaneOrientationSequence=[_item(ImageOrientationPatient=_rounded(orientation))],
                )
                for n, position in enumerate(positions)
            ]
            self._save(dataset, pixels, paths)
        return paths


def with_protocol(generation, **settings):
    """An `adjust` that adds Siemens's protocol, where "VE" or "XA" keeps it. __ is a dot."""
    lines = (f"{key.replace('__', '.')}\t = \t{value}\n" for key, value in settings.items())
    text = f"### ASCCONV BEGIN ###\nsKSpace.ucDimension = 4\n{''.join(lines)}### ASCCONV END ###"
    group, creator, element = {
        "VE": (0x29, "SIEMENS CSA HEADER", 0x20),
        "XA": (0x21, "SIEMENS MR SDS 01", 0x19),
    }[generation]
    content = text.ljust(len(text) + len(text) % 2).encode()
    return lambda dataset, _=0: _private(dataset, group, creator, (element, "OB", content))


def retag(paths, change=None, **tags):
    """Save the files again as an archive might. `change` sees each's dataset."""
    for path in paths:
        dataset = pydicom.dcmread(path)
        dataset.update(_item(**tags))
        if change:
            change(dataset)
        dataset.save_as(path, enforce_file_format=True)
    return paths


def obey(folder, result, choice=""):
    """Import again, with the flag that the result advises."""
    advised = re.findall(r"--[a-z-]+(?: \d+)*(?: coils| repeats)?", result.log + result.printed)
    return run_import(folder, *next(flag for flag in advised if choice in flag).split())


def assert_signal(folder, expected, scan="", radians_per_unit=np.pi / 4096, head=None):
    for n, echo in enumerate(expected, 1):
        magnitude, phase = (
            image_path(folder, f"{scan}_*echo-{n}_part-{p}") for p in ("mag", "phase")
        )
        found = scans.in_world(magnitude) * np.exp(1j * radians_per_unit * scans.in_world(phase))
        assert np.abs(found / 2000 - echo).max() < 0.003
        affine = nib.as_closest_canonical(nib.load(phase)).affine
        assert np.allclose(affine, (head or tiny_head()).affine, atol=1e-3)


def run_dcm2niix(source, destination, *flags):
    destination.mkdir(parents=True, exist_ok=True)
    command = [dcm2niix.bin, "-g", "i", *flags, "-o", destination, source]
    subprocess.run(command, capture_output=True)
    return destination


def run_import(folder, *flags, source="dicom"):
    """From `folder`/dicom to `folder`/bids."""
    return scans.run_tool("import", folder / source, folder / "bids", *flags)


def images_in(folder):
    return sorted(path.name.removesuffix(".nii.gz") for path in folder.glob("bids/**/*.nii.gz"))


def scans_in(folder):
    """The images' names without what tells the files of one scan apart."""
    within = ("echo-", "part-", "coil-")
    pieces = (name.split("_") for name in images_in(folder))
    return sorted({"_".join(p for p in own if not p.startswith(within)) for own in pieces})


def image_path(folder, pattern):
    (path,) = folder.glob(f"bids/**/sub*{pattern}*.nii.gz")
    return path


def sidecar_of(folder, pattern):
    return json.loads(scans.sidecar(image_path(folder, pattern)).read_text())


def snapshot(folder):
    return {p: (p.read_bytes(), p.stat().st_mtime_ns) for p in folder.rglob("*") if p.is_file()}
