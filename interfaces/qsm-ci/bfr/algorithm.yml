name: qsmflow bfr
slug: qsmflow-bfr
stage: bfr
description: Background field removal.
license: Apache-2.0
image: qsmflow:cpu
run: bash run.sh
parameters:
  - name: background
    default: lbv
    description: The method, as for --background.
