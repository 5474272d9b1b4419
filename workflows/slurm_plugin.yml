# For --use-plugin: every stage becomes a Slurm job, and asks for its own memory and threads.
# That suits a few large scans. For many subjects, slurm_array.sh costs far less.
plugin: SLURM
plugin_args:
  sbatch_args: --time=00:30:00
