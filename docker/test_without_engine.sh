#!/usr/bin/env bash
# Build the CPU image with buildah on a debootstrap base, then run its entry point as Apptainer
# would: read-only root, a foreign user, no home. Needs root on Debian, and no container registry.
set -euo pipefail
cd "$(dirname "$0")/.."

apt-get update -qq
apt-get install -y -qq --no-install-recommends buildah debootstrap >/dev/null
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
buildah() { command buildah --root "$scratch/images" --runroot "$scratch/run" --storage-driver vfs "$@"; }

mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sort -u | sed -n 1p)
base=$(buildah from scratch)
root=$(buildah mount "$base")
# This machine's Python stands in for the official image's. Debian's brings the libraries it needs.
debootstrap --variant=minbase --include=ca-certificates,python3 bookworm "$root" "$mirror" >/dev/null
prefix=$("python$(cat .python-version)" -c 'import sys; print(sys.base_prefix)')
cp -a "$prefix/." "$root/usr/local"
# The build trusts the certificates that this machine does.
cp /etc/ssl/certs/ca-certificates.crt "$root/etc/host-certificates.crt"
printf '[global]\ncert = /etc/host-certificates.crt\n' >"$root/etc/pip.conf"
buildah commit --quiet --rm "$base" debootstrap

buildah build --isolation chroot --target cpu --build-arg BASE=localhost/debootstrap \
  --tag qsmflow-cpu .

image=$(buildah mount "$(buildah from --pull-never localhost/qsmflow-cpu)")
cp -r interfaces/qsm-ci/dipole "$image/algo"
# shellcheck disable=SC2016
time unshare --mount --net bash -ec '
  mount --bind "$1" "$1" && mount -o remount,bind,ro "$1"
  mount -t tmpfs tmpfs "$1/tmp" && mount --rbind /dev "$1/dev" && mount -t proc proc "$1/proc"
  image=$1
  run() {
    chroot --userspec=54321:54321 "$image" env -i HOME=/nowhere PATH=/opt/qsmflow/bin:/usr/bin \
      QSMFLOW_SHIPPED_KERNELS=/opt/qsmflow/kernels /bin/sh /opt/qsmflow/entrypoint.sh "$@"
  }
  run qsmflow-tool demo /tmp/demo
  run /tmp/demo/bids /tmp/out participant --modality qsm
  run python -c "import dcm2niix, picsl_greedy, pydicom"
  mkdir "$1/tmp/input"
  cp "$1"/tmp/out/sub-01/anat/*desc-brain_mask.nii.gz "$1/tmp/input/mask.nii.gz"
  cp "$1"/tmp/out/sub-01/anat/sub-01_Chimap.nii.gz "$1/tmp/input/localfield.nii.gz" # any in ppm
  echo "{\"TE\": [1.0], \"B0\": 3, \"B0_dir\": [0, 0, 1]}" >"$1/tmp/input/params.json"
  run bash /algo/run.sh /tmp/input /tmp/output
  test -s "$1/tmp/output/chimap.nii.gz"
  if compgen -G "$1/tmp/qsmflow-54321/kernels/*"; then echo "These were compiled afresh."; exit 1; fi
' - "$image"
