"""A real communicator that also notes what passes through it."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

LOCAL = ("Get_", "Is_", "Free", "rank", "size", "_")


class Call(NamedTuple):
    name: str
    peer: int | None
    payloads: list


def _payloads(arguments):
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            yield argument.copy()
        elif isinstance(argument, bytes | bytearray):
            yield np.frombuffer(bytes(argument), np.uint8)
        elif isinstance(argument, tuple | list):
            yield from _payloads(argument)


def tapped(comm, monkeypatch):
    """Return a communicator whose duplicates log every call, and that log."""
    log, persistent = [], {}

    class Tapped(MPI.Intracomm):
        def __getattribute__(self, name):
            member = super().__getattribute__(name)
            if name.startswith(LOCAL) or not callable(member):
                return member

            def logged(*arguments, **options):
                call = Call(name, None, list(_payloads(arguments)))
                answer = member(*arguments, **options)
                if name.endswith("_init"):
                    persistent[id(answer)] = (name.removesuffix("_init"), arguments[1], arguments[0])
                else:
                    log.append(call)
                return answer

            return logged

    real = MPI.Prequest

    class Prequest(real):
        @staticmethod
        def Startall(requests):
            for request in requests:
                name, peer, buffer = persistent[id(request)]
                log.append(Call(name, peer, [buffer.copy()]))
            real.Startall(requests)

    monkeypatch.setattr(MPI, "Prequest", Prequest)
    return Tapped(comm), log
