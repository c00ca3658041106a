# bps submit $IMAGEMM_DIR/config/bps.yaml -b REPO -i COLLECTIONS -o OUTPUT [-p PIPELINE] [-d QUERY]
pipelineYaml: "${IMAGEMM_DIR}/pipelines/native.yaml"
project: imagemm
campaign: imagemm
payload:
  payloadName: imagemm

requestCpus: 1
requestMemory: 4096
# BPS gives the requests to the batch system but not to the task.
extraRunQuantumOptions: >-
  --cores-per-quantum {requestCpus} --memory-per-quantum {requestMemory}MiB
# Without afw, a job finds its calexps' files through the graph.
extraQgraphOptions: --qgraph-datastore-records

wmsServiceClass: lsst.ctrl.bps.parsl.ParslService
computeSite: loopback
site:
  loopback:
    class: lsst.imagemm.bps.LoopbackSite
    # The number of jobs at once.
    cores: 2
