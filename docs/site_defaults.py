"""A Griffe extension, by which the API reference shows the values of default arguments."""

import inspect
import pkgutil

import griffe


class DefaultValues(griffe.Extension):
    """Show `algorithm="pfpcmc-s1"` where the source has `algorithm=Options.algorithm`."""

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        """Take each default that the source gives as an expression from the imported function."""
        if not func.path.startswith("pandapower_mcse.api."):
            return
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.Expr):
                signature = inspect.signature(pkgutil.resolve_name(func.path))
                parameter.default = repr(signature.parameters[parameter.name].default)
