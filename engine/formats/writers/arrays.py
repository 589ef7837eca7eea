"""NumPy's and MATLAB's files."""

from pathlib import Path

import numpy as np

from .export import Exported
from .targets import Hdf5Stream, mapped

OLD_MAT_BYTES = 1 << 27  # up to here a .mat is in version 5, which SciPy reads but cannot write in blocks


def npy(path: Path, part: Exported) -> None:
    header = {"descr": np.lib.format.dtype_to_descr(part.dtype), "fortran_order": False, "shape": part.form.shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    part.fill(mapped(path, path.stat().st_size, part.form.shape, part.dtype))


def mat(path: Path, part: Exported) -> None:
    shape, is_complex = part.form.shape, part.dtype.kind == "c"
    if np.prod(shape) * part.dtype.itemsize <= OLD_MAT_BYTES:
        from scipy.io import savemat

        part.fill(whole := np.empty(shape, part.dtype))
        return savemat(path, {part.name: whole}, appendmat=False)
    import h5py

    dtype = np.dtype([("real", float), ("imag", float)] if is_complex else float)
    with Hdf5Stream(path, "w+") as stream, stream.opened(h5py.File, "w", userblock_size=512) as file:
        with stream.checked():
            target = file.create_dataset(part.name, shape[::-1], dtype)
            target.attrs["MATLAB_class"] = np.bytes_("double")
        for box, values in part.boxes():
            with stream.checked():  # MATLAB stores columns first
                target[box[::-1]] = np.ascontiguousarray(values.T).view(dtype)
    with path.open("r+b") as header:
        header.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")
