import gc

import matplotlib
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Tracing makes millions of objects, and each full collection would walk all of torch's own as well."""
    gc.freeze()
    gc.set_threshold(50_000)
