extends: model.yaml
stratify:
  age: {labels: [child, adult], split: [0.4, 0.6], mixing: [[0.9, 0.3], [0.2, 0.6]]}
stages: {recovery: 3}       # an infectious period that varies less than an exponential one
