name: qsmflow field-mapping
slug: qsmflow-field-mapping
stage: field-mapping
description: ROMEO unwrapping and a weighted fit of the echoes.
license: Apache-2.0
image: qsmflow:cpu
run: bash run.sh
parameters:
  - name: unwrap
    default: romeo
    description: The method, as for --unwrap.
