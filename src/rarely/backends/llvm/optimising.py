"""Optimising a kernel as a whole, and its parts not at all.

Numba optimises each function by itself, for arrays of any shape, and again within each caller. Here that is
done once, in the kernel, where the shapes are known. Its temporary arrays then dissolve (`temporaries`).
"""

from typing import Any, ClassVar

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from rarely.backends.llvm import assembly, temporaries

_LEVEL = 2  # at 3, loops over a few dozen numbers are unrolled before they can be vectorised
_PACKS_STATEMENTS = binding.llvm_version_info >= (20,)  # Numba has seen earlier versions do that wrongly
_MOST_ROUNDS = 3  # one array's going may show the size of the next


class _Part(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Each function has been simplified as it was added, which is enough for the few calls from Python."""


class _Kernel(JITCodeLibrary):
    _final_module: binding.ModuleRef

    def _optimize_final_module(self) -> None:
        self._keep_private()
        if temporaries.are_private(text := str(original := self._final_module)):
            try:
                return self._dissolve_arrays(text)
            except RuntimeError:  # an LLVM that reads or prints its text otherwise only costs speed
                self._final_module = original
        return super()._optimize_final_module()

    def _dissolve_arrays(self, text: str) -> None:
        kept_apart = [
            one.name for one in self._final_module.functions if b"noinline" in b" ".join(one.attributes)
        ]
        text = assembly.with_all_inlined(assembly.with_loops_reopened(text), but=kept_apart)
        self._reread(temporaries.exposed(text), temporaries.EXPOSED)
        left = -1
        for _ in range(_MOST_ROUNDS - 1):
            self._run_passes(opt=_LEVEL, loop_vectorize=False)
            earlier, left = left, temporaries.count(str(self._final_module))
            if left in (0, earlier):
                break
        self._run_passes(opt=_LEVEL, slp_vectorize=_PACKS_STATEMENTS)
        if temporaries.count(text := str(self._final_module)):
            self._reread(temporaries.on_the_stack(text), temporaries.ON_THE_STACK)
            self._run_passes(opt=1, loop_vectorize=False)

    def _run_passes(self, **options: Any) -> None:
        made = self._codegen._module_pass_manager(**options)
        manager, *builder = made if isinstance(made, tuple) else (made,)  # before Numba 0.62, one thing
        manager.run(self._final_module, *builder)

    def _reread(self, text: str, definitions: str) -> None:
        """The module becomes this text, with private copies of these definitions."""
        module, added = binding.parse_assembly(text), binding.parse_assembly(definitions)
        module.name, added.triple, added.data_layout = (
            self._final_module.name,
            module.triple,
            module.data_layout,
        )
        module.link_in(added)
        self._final_module = module
        self._keep_private()

    def _keep_private(self) -> None:
        """Or a call might be bound to another module's copy of a function, which has not been optimised."""
        for function in self._final_module.functions:
            is_shared = function.linkage == binding.Linkage.linkonce_odr or function.name.startswith(
                "rarely."
            )
            if is_shared and not function.is_declaration:
                function.linkage = binding.Linkage.internal


class PartCompiler(Compiler):
    """The `pipeline_class` of a function that kernels call."""

    _library: ClassVar[type] = _Part

    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, library or self._library(target.codegen(), "rarely"), *others)


class KernelCompiler(PartCompiler):
    """That of a loop that Python calls."""

    _library = _Kernel


# Numba's options for a function of ours that is only ever inlined.
INLINE: dict[str, Any] = {"forceinline": True, "error_model": "numpy", "pipeline_class": PartCompiler}
