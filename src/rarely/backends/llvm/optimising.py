"""Optimising a kernel as a whole, and the parts that are inlined into it not at all.

Numba optimises each function by itself, for arrays of any shape, and again within each caller. Here that is
done once, in the kernel, where the shapes are known. Its temporary arrays then dissolve (`temporaries`), and
a step can go into vector instructions.
"""

from typing import Any, ClassVar

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from rarely.backends.llvm import assembly, memory, temporaries, vector_math

_PACKS_STATEMENTS = binding.llvm_version_info >= (20,)  # Numba has seen earlier versions do that wrongly
_OURS = "rarely"  # the name of the libraries that the compilers below make
_ROUNDS = 3  # before the last, at most: one array's going may show the size of the next


class _Part(JITCodeLibrary):
    _final_module: binding.ModuleRef

    def _optimize_final_module(self) -> None:
        """Each function has been simplified as it was added, which is enough for a few calls from Python."""
        own = _defined(self._final_module, binding.Linkage.external)
        is_inlined = any(b"alwaysinline" in b" ".join(function.attributes) for function in own)
        may_be_the_users = self.name != _OURS and any(one.name.startswith("_ZN7cpython") for one in own)
        if may_be_the_users or not is_inlined:
            return super()._optimize_final_module()
        # Kernels get a copy, since making machine code would leave its marks on the module.
        self._shared_module = self._final_module.clone()
        for function in _defined(self._shared_module, binding.Linkage.external):
            function.linkage = binding.Linkage.linkonce_odr
        is_recursive = any("unresolved" in variable.name for variable in self._final_module.global_variables)
        if len(own) == 1 and not is_recursive:  # with no wrapper for Python, it needs no machine code
            for function in _defined(self._final_module):
                function.linkage = binding.Linkage.available_externally
        return None


def _defined(module: binding.ModuleRef, linkage: binding.Linkage | None = None) -> list[binding.ValueRef]:
    return [one for one in module.functions if not one.is_declaration and linkage in (None, one.linkage)]


class _Kernel(JITCodeLibrary):
    _final_module: binding.ModuleRef
    # With more of either, an array of a few dozen numbers is taken apart before its loops can be vectorised.
    _level, _largest_local = 2, 192

    def _optimize_final_module(self) -> None:
        self._keep_private()
        text = str(original := self._final_module)
        if self._gains(text) and temporaries.are_private(text):
            try:
                self._dissolve_arrays(text)
                return self._finish()
            except RuntimeError:  # an LLVM that reads or prints its text otherwise only costs speed
                self._final_module = original
        return super()._optimize_final_module()

    def _gains(self, text: str) -> bool:
        return temporaries.are_made(text)

    def _dissolve_arrays(self, text: str) -> None:
        self._reread(temporaries.exposed(assembly.with_libraries_inlined(text)), memory.EXPOSED)
        for _ in range(_ROUNDS):
            self._run_passes(opt=self._level, loop_vectorize=False)
            if (fewer := temporaries.as_locals(text := str(self._final_module), self._largest_local)) == text:
                return
            self._reread(fewer)

    def _finish(self) -> None:
        self._run_passes(opt=self._level, slp_vectorize=_PACKS_STATEMENTS)
        if temporaries.are_left(text := str(self._final_module)):
            self._reread(temporaries.on_the_stack(text), memory.ON_THE_STACK)
            self._run_passes(opt=1, loop_vectorize=False)

    def _run_passes(self, **options: Any) -> None:
        made = self._codegen._module_pass_manager(**options)
        manager, *builder = made if isinstance(made, tuple) else (made,)  # Numba 0.61 has no builder
        manager.run(self._final_module, *builder)

    def _reread(self, text: str, *definitions: str) -> None:
        """The module becomes this text, with private copies of these definitions."""
        module = binding.parse_assembly(text)
        for added in map(binding.parse_assembly, definitions):
            added.triple, added.data_layout = module.triple, module.data_layout
            module.link_in(added)
        module.name, self._final_module = self._final_module.name, module
        self._keep_private()

    def _keep_private(self) -> None:
        """Or a call might be bound to another module's copy of a function, which has not been optimised."""
        for function in _defined(self._final_module):
            if function.linkage == binding.Linkage.linkonce_odr or function.name.startswith("rarely."):
                function.linkage = binding.Linkage.internal


class _LockstepKernel(_Kernel):
    _level, _largest_local = 3, 512  # only the loop over the lanes may be left

    def _gains(self, text: str) -> bool:
        return temporaries.are_counted(text) or bool(vector_math.called_in(text))

    def _finish(self) -> None:
        """By now, the functions of constants have been folded."""
        if names := vector_math.called_in(text := str(self._final_module)):
            text, definitions = vector_math.substituted(text, names)
            self._reread(text, *definitions)
        super()._finish()


class PartCompiler(Compiler):
    """The `pipeline_class` of a function that kernels call. It also serves all that is compiled for that."""

    _library: ClassVar[type] = _Part

    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, library or self._library(target.codegen(), _OURS), *others)

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()  # Numba's lock is held, so no other thread sees the change
        usual, codegen._library_class = codegen._library_class, _Part
        try:
            return super().compile_extra(function)
        finally:
            codegen._library_class = usual


class KernelCompiler(PartCompiler):
    """That of a loop that Python calls."""

    _library = _Kernel


class LockstepCompiler(PartCompiler):
    _library = _LockstepKernel
