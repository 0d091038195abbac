"""Run every benchmark, or those that are named: python -m examples.benchmarks [NAME ...]."""

import os
import warnings

import threadpoolctl

from examples.benchmarks import (
    applications,
    bayes,
    cluster,
    counts,
    footprint,
    growth,
    models,
    paths,
    races,
    ratings,
    shapes,
    sizes,
    tensors,
)
from examples.report import run

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for blas in threadpoolctl.ThreadpoolController().select(user_api="blas").info():
        print(
            os.cpu_count(),
            "cores;",
            *(blas.get(key) for key in ("prefix", "version", "architecture")),
        )
    run(
        *(races.double, races.single, races.defaults, races.small, races.curves),
        *(races.rcppml, races.counts, applications.completion, applications.clustering),
        *(
            ratings.completion_in_r,
            ratings.implicit_feedback,
            paths.against_baseline,
            paths.path_costs,
        ),
        *(bayes.several_tables, bayes.beside_mofa, bayes.self_tuning_ratings, bayes.air_tables),
        *(
            counts.beside_reference,
            counts.count_threads,
            counts.count_defaults,
            counts.overdispersed,
            counts.signature_job,
        ),
        *(
            shapes.shape_costs,
            shapes.beside_matcouply,
            tensors.beside_tensorly,
            tensors.sparse_tensor,
        ),
        *(models.iterations, models.integration),
        *(sizes.limit, growth.growth, sizes.memory, sizes.relu_products, sizes.overhead),
        *(
            footprint.first_call,
            footprint.footprint,
            cluster.larger_than_memory,
            cluster.beside_threads,
            cluster.long_run,
        ),
    )
