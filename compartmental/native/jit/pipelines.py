"""Two changes to Numba's compiler, both of which shorten compilation.

`CompactCompiler` asks LLVM for small code. LLVM unrolls and vectorises every loop, and does so
again in each kernel that links to it. For loops over a few states or channels, that takes far
longer to compile and is slower to run.

`FragmentCompiler` stops at LLVM's intermediate code (IR) for kernels that only other kernels call.
Numba optimises every function and makes machine code of it, together with all that it calls. For
nested inline kernels that repeats most of the work at each level, for code that never runs.
"""

from __future__ import annotations

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


class _Lower(Lower):
    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.function.attributes.add("optsize")


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "compartmental_compact_lowering"
    lowering_class = _Lower


class CompactCompiler(Compiler):
    def define_pipelines(self) -> Any:
        managers = super().define_pipelines()
        for manager in managers:
            manager.passes = [
                (_Lowering if each is NativeLowering else each, description)
                for each, description in manager.passes
            ]
        return managers


class _Fragment(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Keep the IR for callers to link, and leave no function for the code generator."""
        self._shared_module = self._final_module.clone()
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class FragmentCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Fragment(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class CompactFragmentCompiler(CompactCompiler, FragmentCompiler):
    """Combines `CompactCompiler` and `FragmentCompiler`."""
