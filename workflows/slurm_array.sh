#!/bin/bash
# One subject for each task of a Slurm job array. With 120 subjects:
#
#   sbatch --array=0-119 workflows/slurm_array.sh BIDS_DIR OUTPUT_DIR [flags of qsmflow]
#
# For a container: export QSMFLOW="apptainer run qsmflow.sif"
# Past Slurm's MaxArraySize, submit again with FIRST_SUBJECT=1000 and so on.
# `qsmflow --dry-run` gives the memory that your scans need.
#SBATCH --job-name=qsmflow
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=00:30:00
set -euo pipefail
export LC_COLLATE=C  # every task must list the subjects in the same order

bids=$1
output=$2
shift 2
subjects=("$bids"/sub-*/)
index=$((${FIRST_SUBJECT:-0} + SLURM_ARRAY_TASK_ID))
if ((index >= ${#subjects[@]})); then
  echo "There are only ${#subjects[@]} subjects, so task $index has nothing to do." >&2
  exit 0
fi

read -ra command <<<"${QSMFLOW:-qsmflow}"
exec "${command[@]}" "$bids" "$output" participant \
  --participant-label "$(basename "${subjects[index]}")" \
  --nprocs "${SLURM_CPUS_PER_TASK:-1}" --clean-workdir "$@"
