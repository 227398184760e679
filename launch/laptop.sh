#!/usr/bin/env bash
# Runs the agents on this computer, after installing what is missing (see setup.sh).
#
#     launch/laptop.sh [-n RANKS] [run flags]
set -euo pipefail

fail() {
    echo "rgf-mpi: error: $1" >&2
    exit 2
}

ranks=4
if [[ ${1:-} == -n ]]; then
    ranks=${2:-}
    [[ $ranks =~ ^[1-9][0-9]*$ ]] || fail "-n takes the number of ranks, such as '-n 4', not '$ranks'."
    shift 2
fi

venv=$("$(dirname "$0")/setup.sh" plot)
export PATH=$venv/bin:$PATH
command -v mpiexec >/dev/null || fail "there is no mpiexec on PATH. Load your MPI, or unset RGF_MPI_MPI."

# Unlike MPICH, Open MPI must be told to allow more ranks than cores, and root, as in a container.
export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy:-:oversubscribe}
export OMPI_MCA_rmaps_base_oversubscribe=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
exec mpiexec -n "$ranks" "$venv/bin/python" -m rgf_mpi.run "$@"
