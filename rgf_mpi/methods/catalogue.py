"""The methods by name."""

from importlib import import_module
from typing import Any, Literal, NamedTuple

from rgf_mpi.core.errors import InputError, unknown_name
from rgf_mpi.methods.base import Method, are_names, by_neighbour


class Kind(NamedTuple):
    name: str
    # The class; or its place under rgf_mpi.methods, since ranks should import only the one that they run.
    home: str | Method
    # Whether α must be given, can also be found by the leaderless iteration, or is the method's own affair.
    steps: Literal["given", "fitted", "own"] = "given"
    # Whether y is the paper's surplus: part of θ̄, and a source of bias where ε is small.
    surplus: bool = False
    # Whether it pulls x, pushes y, and its step is one linear map of those and α g, then the projection.
    linear: bool = False

    @property
    def built_in(self) -> bool:
        return isinstance(self.home, str)

    def load(self) -> Any:
        assert isinstance(self.home, str)
        module, _, name = self.home.partition(":")
        return getattr(import_module(f"rgf_mpi.methods.{module}"), name)


_COORDINATED = Kind("coordinated", "coordinated:Coordinated", "own")
_KINDS = (
    Kind("rgf", "surplus:Surplus", "fitted", surplus=True, linear=True),
    _COORDINATED,
    Kind("dgd", "dgd:Dgd"),
    Kind("push-sum", "push_sum:PushSum"),
    Kind("push-pull", "push_pull:PushPull"),
)
EXTERNAL = _COORDINATED._replace(name="External")
METHODS = {kind.name: kind for kind in _KINDS}
ALIASES = {"tracking": "coordinated"}


def kind_of(method: object) -> Kind:
    if isinstance(method, str):
        if (name := ALIASES.get(method, method)) not in METHODS:
            raise InputError(f"{unknown_name('method', method, METHODS)} Or give a Method of your own.")
        return METHODS[name]
    from rgf_mpi.solvers.external import External

    if isinstance(method, External):
        return EXTERNAL
    if isinstance(method, type) and issubclass(method, Method):
        try:
            method = method()
        except Exception as error:
            raise InputError(f"cannot make the method: {error}. Give an instance of it.") from None
    if not isinstance(method, Method):
        raise InputError(
            f"method must be one of {', '.join(METHODS)}, an instance of a subclass of rgf_mpi.Method, "
            f"or an rgf_mpi.External, not {type(method).__name__}."
        )
    name = type(method).__name__
    if type(method).step is Method.step:
        raise InputError(f"the method {name} has no step. Define step(self, k, own, mixed, g).")
    for verb in ("pulls", "pushes"):
        if not are_names(names := getattr(method, verb)):
            raise InputError(f"{name}'s {verb} must be a tuple of names, as ('x',), not {names!r}.")
    sent = [one for names in (method.pulls, method.pushes, *by_neighbour(method)) for one in names]
    if len(set(sent)) < len(sent):
        raise InputError(f"{name} sends one name twice: {sent}. Keep a copy under a second name.")
    return Kind(name, method)
