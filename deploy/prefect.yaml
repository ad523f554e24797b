# Register with: prefect deploy --all --prefect-file deploy/prefect.yaml
# It needs PREFECT_API_URL, a process work pool named censussyn, and CENSUSSYN_SCHEDULER, a Dask scheduler's address.
name: censussyn

# The flows are installed with the package, so there is no code to pull. Relative paths start at this folder,
# which is read from the environment of the Prefect worker.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $CENSUSSYN_WORKDIR }}"

deployments:
  - name: cluster
    description: Make a three-stage release on the Dask cluster.
    entrypoint: censussyn_flows.release.census_release
    parameters:
      scheduler: "{{ $CENSUSSYN_SCHEDULER }}"
    work_pool:
      name: censussyn

  - name: cluster
    description: Answer queries on a release, on the Dask cluster.
    entrypoint: censussyn_flows.query.release_query
    parameters:
      scheduler: "{{ $CENSUSSYN_SCHEDULER }}"
    work_pool:
      name: censussyn

  - name: cluster
    description: Audit a table with suppressed cells, on the Dask cluster.
    entrypoint: censussyn_flows.audit.table_audit
    parameters:
      scheduler: "{{ $CENSUSSYN_SCHEDULER }}"
    work_pool:
      name: censussyn
