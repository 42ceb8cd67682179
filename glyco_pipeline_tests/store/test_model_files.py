import ast

import numpy as np

from glyco_pipeline.store.model_files import Part, load_parts, save_parts


def test_a_model_loads_although_pythons_parser_trips_over_another_thread(tmp_path, monkeypatch):
    save_parts(tmp_path, {"part": Part({}, {"weights": np.arange(3)})})
    parse = ast.literal_eval

    def trips_once(text):
        monkeypatch.setattr(ast, "literal_eval", parse)
        raise SystemError("AST constructor recursion depth mismatch")

    monkeypatch.setattr(ast, "literal_eval", trips_once)
    assert load_parts(tmp_path)["part"].arrays["weights"].tolist() == [0, 1, 2]
