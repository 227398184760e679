#!/usr/bin/env bash
# A sweep: task N runs with the flags on line N of SWEEP, and writes to OUT/N. Empty lines and
# comments do not count. Each task is run by slurm.sh, and so requeues itself.
#
#     sbatch --array=1-N launch/slurm-array.sh SWEEP OUT [run flags for all tasks]
#
# RGF_MPI_LAUNCH  the folder of slurm.sh (launch); Slurm runs a copy of this file, far from it
#
#SBATCH --job-name=rgf-mpi-sweep
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

fail() {
    echo "rgf-mpi: error: $1" >&2
    exit 2
}

[[ ${SLURM_ARRAY_TASK_ID:-} && $# -ge 2 && $2 != -* ]] ||
    fail "submit this as 'sbatch --array=1-N slurm-array.sh SWEEP OUT [run flags]'."
sweep=$1 out=$2 task=$SLURM_ARRAY_TASK_ID script=${RGF_MPI_LAUNCH:-launch}/slurm.sh
shift 2
[[ -f $script ]] || fail "there is no $script. Submit from the top of the clone, or set RGF_MPI_LAUNCH."
[[ -f $sweep && -r $sweep ]] || fail "cannot read $sweep. Give a file with one run's flags on each line."

mapfile -t lines < <(tr -d '\r' <"$sweep" | grep -Ev '^\s*(#|$)')
((1 <= task && task <= ${#lines[@]})) ||
    fail "$sweep has no run number $task. Submit with --array=1-${#lines[@]}."
# xargs honours quotes, and expands nothing.
words=$(xargs printf '%s\n' <<<"${lines[task - 1]}" 2>/dev/null) ||
    fail "run $task of $sweep has an unmatched quote. Close it."
mapfile -t flags <<<"$words"

exec bash "$script" "$@" "${flags[@]}" --out "$out/$task"
