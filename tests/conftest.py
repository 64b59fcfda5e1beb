import os

from hypothesis import settings

# Many small matrices gain nothing from BLAS threads, which only fight the other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
