"""LLVM text to machine code for this processor."""

import ctypes
import threading
from functools import cache, lru_cache

from odebound.deadline import abandonable
from odebound.engines.native.cache import KeptCode

_LOCK = threading.Lock()  # LLVM's global context is not thread-safe
FAILED_ALLOCATIONS = ctypes.c_int64(0)  # a routine that gets no memory counts that here, and returns at once


@cache
def _features() -> str:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.add_symbol("odebound_failed_allocations", ctypes.addressof(FAILED_ALLOCATIONS))
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


class MachineCode:
    """A compiled module. Its addresses are good for as long as it lives."""

    def __init__(self, text: str):
        import llvmlite.binding as llvm

        with _LOCK:
            features = _features()
            # The graph has no repeated or dead work left, so only the code generator runs. It never fuses
            # or reorders floating-point operations, since no instruction carries a fast-math flag.
            target = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                cpu=llvm.get_host_cpu_name(), features=features, opt=1, jit=True
            )
            kept = KeptCode(text, llvm.get_process_triple(), llvm.get_host_cpu_name(), features, llvm.llvm_version_info)
            code = kept.read()
            if code is None:
                module = llvm.parse_assembly(text)
                self._engine = llvm.create_mcjit_compiler(module, target)
                self._engine.set_object_cache(lambda _, code: kept.write(code))
            else:
                self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target)
                self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))


@lru_cache(maxsize=64)
def machine_code(text: str) -> MachineCode:
    return abandonable(lambda: MachineCode(text))
