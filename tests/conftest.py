import gc
import os

import jax
import pytest

os.environ["HESTONJAX_CACHE_DIR"] = ""  # No test may write to the user's own cache.
if jax.__version_info__ < (0, 11):
    # XLA's older code generator compiles in half the time. The run on the newest JAX has the usual.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """Compiling is most of the suite's time, so files and workers share their programs."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = tmp_path_factory.getbasetemp()
    run_folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    jax.config.update("jax_compilation_cache_dir", str(run_folder / "compiled"))


@pytest.fixture(autouse=True)
def room_for_programs():
    """A worker that kept every program would run out of memory maps, or of memory."""
    from hestonjax.execution import compiling, memory_maps  # After the settings above.

    if memory_maps.share_in_use() > 0.4:
        compiling.forget_programs()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def unoptimised():
    """Halves the compiling again, for tests that run large programs on few paths."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


def pytest_addoption(parser):
    parser.addoption("--share", metavar="N/K", help="run only the N-th of K shares of the tests")


def pytest_itemcollected(item):
    if item.get_closest_marker("exhaustive"):
        item.add_marker("slow")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Shares are dealt out in turn, after the marks have chosen, so each has some of every file."""
    if share := config.getoption("share"):
        number, count = map(int, share.split("/"))
        items[:] = items[number % count :: count]
