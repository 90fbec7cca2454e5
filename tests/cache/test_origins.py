from importlib.util import find_spec

from tqpipe.cache.origins import _PRESENTATION


def test_the_parts_left_out_of_the_code_version_are_real_packages():
    assert {"plots", "report"} <= _PRESENTATION
    assert all(find_spec(f"tqpipe.{name}").submodule_search_locations for name in _PRESENTATION)
