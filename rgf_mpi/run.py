"""mpiexec -n N python -m rgf_mpi.run"""

import sys

from rgf_mpi.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
