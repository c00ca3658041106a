"""ImageMM's task, with the time that it spends in TensorFlow in its metadata."""

import time
from typing import Any

from lsst.imagemm import ImageMMTask


class TimedTask(ImageMMTask):
    """Records ``running_graphs`` and ``tracing_graphs``, in seconds. It must have one core."""

    def run(self, **inputs: Any) -> Any:
        """Run the task."""
        from lsst.imagemm.core.runtime import limit_cores

        limit_cores(1)
        from lsst.imagemm.core import graph

        spent = {"run": 0.0, "_traced": 0.0}

        def timed(name: str) -> None:
            function = getattr(graph, name)

            def call(*arguments: Any) -> Any:
                start = time.perf_counter()
                result = function(*arguments)
                spent[name] += time.perf_counter() - start
                return result

            setattr(graph, name, call)

        for name in spent:
            timed(name)
        result = super().run(**inputs)
        self.metadata["running_graphs"] = spent["run"] - spent["_traced"]
        self.metadata["tracing_graphs"] = spent["_traced"]
        return result
