"""numba's compiler without the work that it repeats, which is a fifth of its time.

numba optimises each function by itself, and twice more with its module. It does all that for a
subroutine too, and makes machine code of it, though each caller takes in a copy and starts over.
"""

from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_PRIVATE_PARTS = (
    "_optimize_functions",
    "_optimize_final_module",
    "_finalize_specific",
    "_get_module_for_linking",
)


class _Loop(JITCodeLibrary):
    """The code of a function that Python calls. It is optimised once its subroutines are in."""

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        # The loops are too short to gain from these.
        options.loop_vectorization = options.loop_unrolling = options.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _Subroutine(_Loop):
    """Code that exists only to be copied into its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_specific(self) -> None:
        pass

    def finalize(self) -> None:
        super().finalize()
        self._get_module_for_linking()  # makes the callers' copy, and keeps it
        for function in self.get_defined_functions():
            function.linkage = "available_externally"  # LLVM makes no machine code of those


class _LeanCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        kind = _Subroutine if state.flags.no_cpython_wrapper else _Loop
        state.library = kind(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        return super().compile_extra(function)


def compiler() -> type[Compiler]:
    """The lean one; numba's own before its version 0.61, or if its private parts have changed."""
    is_known = all(hasattr(JITCodeLibrary, name) for name in _PRIVATE_PARTS)
    return _LeanCompiler if is_known and hasattr(llvm, "create_pass_builder") else Compiler
