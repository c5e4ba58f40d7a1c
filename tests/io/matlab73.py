"""Writes MATLAB's v7.3 layout, which SciPy cannot."""

import itertools

import h5py
import numpy as np
import scipy.sparse


def save_v73(path, variables):
    names = map(str, itertools.count())

    def write(group, name, value):
        kind = b"double"
        if isinstance(value, dict):
            node, kind = group.create_group(name), b"struct"
            for key, field in value.items():
                write(node, key, field)
        elif scipy.sparse.issparse(value):
            node = group.create_group(name)
            node.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
            node.attrs["MATLAB_sparse"] = value.shape[0]
        elif isinstance(value, str):
            node, kind = (
                group.create_dataset(name, data=np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]),
                b"char",
            )
        elif np.asarray(value).dtype == object:
            cells = [[write(file.require_group("#refs#"), next(names), cell).ref for cell in row] for row in value.T]
            node, kind = group.create_dataset(name, data=np.array(cells, h5py.ref_dtype)), b"cell"
        else:
            node = group.create_dataset(name, data=np.atleast_2d(value).T)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
