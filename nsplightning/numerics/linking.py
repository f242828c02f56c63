"""Private hooks that make compiling cheaper: functions are linked late, and installs share one cache.

numba optimises each function together with all that it calls, and makes machine code of that. So a function
at depth n is compiled n times, and again for each set of options among its callers. Here it is typed once,
and left as LLVM's code until an entry point links it.
"""

from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import Any

import numba
from numba.core.caching import UserProvidedCacheLocator
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing.templates import AbstractTemplate, infer_global

from nsplightning.numerics.garbage import collector_paused


class SharedLocator(UserProvidedCacheLocator):
    """Keeps machine code in numba's cache folder itself, where numba would add a folder for each install."""

    @classmethod
    def get_suitable_cache_subpath(cls, file: str) -> str:
        return ""


class _LinkedLater(JITCodeLibrary):
    codegen = SimpleNamespace(set_env=lambda name, environment: None)  # There is no machine code to tell.

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class EntryPipeline(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        with collector_paused():
            return super().compile_extra(function)


class _Pipeline(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _LinkedLater(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def register(function: Callable[..., Any], choose: Callable[..., Any], options: dict[str, Any]) -> None:
    """Let compiled code call `function`. `choose` returns its body for the arguments' types."""
    jit = cache(
        numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, pipeline_class=_Pipeline, **options)
    )
    bodies = {}

    class Call(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, named: Any) -> Any:
            callee = numba.types.Dispatcher(jit(choose(*arguments)))
            signature = callee.get_call_type(self.context, arguments, named)
            bodies[signature.args] = callee.get_overload(signature)
            return signature

        def get_impl_key(self, signature: Any) -> Any:
            return bodies[signature.args]

    infer_global(function, numba.types.Function(Call))
