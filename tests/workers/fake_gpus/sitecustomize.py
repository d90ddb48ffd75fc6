"""A stand-in for NVIDIA's driver, in every process that has this folder on its PYTHONPATH.

It has three GPUs, and like the real one reads CUDA_VISIBLE_DEVICES only when it starts.
"""

import ctypes
import functools
import os


class Driver:
    active = False

    @functools.cached_property
    def visible(self):
        return [name for name in os.environ.get("CUDA_VISIBLE_DEVICES", "0,1,2").split(",") if name]

    def cuInit(self, flags):
        return 0 if self.visible else 100

    def cuDeviceGetCount(self, count):
        count[0] = len(self.visible)
        return 0

    def cuDeviceGetName(self, name, size, device):
        name.value = f"Stand-in {self.visible[device]}".encode()[: size - 1]
        return 0

    def cuDevicePrimaryCtxGetState(self, device, flags, active):
        active[0] = self.active
        return 0

    def cuDeviceGetAttribute(self, value, attribute, device):
        value[0] = int(os.environ.get("FAKE_COMPUTE_MODE", "0"))
        return 0

    def cuMemGetInfo_v2(self, free, total):
        free[0], total[0] = 6 * 2**30, 7 * 2**30
        return 0 if self.active else 201


driver = Driver()


class Library(ctypes.CDLL):
    def __new__(cls, name, *arguments, **options):
        return driver if name == "libcuda.so.1" else super().__new__(cls)


ctypes.CDLL = Library
