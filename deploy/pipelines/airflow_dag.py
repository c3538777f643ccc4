"""Publish a store only if it passes. Put this in the dags folder, and trigger it with {"store": "..."}."""

from airflow.sdk import DAG, task

from knt_dask.integrations.airflow import ValidateOperator

with DAG("publish_embeddings", schedule=None, params={"store": "embeddings.zarr"}) as dag:
    validate = ValidateOperator(task_id="validate", data="{{ params.store }}", tolerance=0.05, retries=2)

    @task
    def publish(figures: dict) -> None:
        print(f"Publishing {figures['source']}, whose MMD is {figures['mmd']:.3g}")

    publish(validate.output)
