"""Where a site keeps the causes of its failures, which may quote its data, out of the job's log."""

import os
from time import strftime

from rgf_mpi.core.errors import InputError, os_errors


class ErrorLog:
    def __init__(self, folder: object, rank: int) -> None:
        """Without a folder, a temporary one is made when there is something to write."""
        self._name = f"agent-{rank:04d}-errors.txt"
        self._folder: str | None = None
        if folder is None:
            return
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise InputError(f"error_folder must be the path of a folder, not {folder!r}.")
        self._folder = os.path.abspath(os.fsdecode(folder).replace("{rank}", str(rank)))
        with os_errors(f"cannot make the error_folder {self._folder}", "Choose another."):
            os.makedirs(self._folder, mode=0o700, exist_ok=True)

    def write(self, text: str) -> str:
        """Append the text to a file that only this user can read. Return what may be said of it aloud."""
        import tempfile

        try:
            self._folder = self._folder or tempfile.mkdtemp(prefix="rgf-mpi-")
            path = os.path.join(self._folder, self._name)
            descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
            with open(descriptor, "w", encoding="utf-8", errors="replace") as file:
                file.write(f"{strftime('%Y-%m-%d %H:%M:%S')} {text}\n")
        except OSError as error:
            return f"The cause could not be written ({error.strerror}). Give another error_folder."
        return f"The cause is in {path} on its host."
