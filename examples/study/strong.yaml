# The study of docs/study.md, on a model that is often right. strong_rates.yaml chose the rates. The deciding measure is
# that of weak.yaml.
#
# That model has been warmed up on word problems of one and two steps. Half of the problems here have three.
#   ispo train examples/tutorial/run.yaml --method sft --rollout.batch_size 8 --actor.adam.lr 3e-5 --output runs/often_right
format_version: 1
flags:
  actor.model_name_or_path: runs/often_right
  data.prompt_dataset: study_data/stories/train.jsonl
  data.max_samples: 96
  rollout.batch_size: 4
  train.max_steps: 16
  ckpt: {save_steps: 8, save_hf: true, disable_ds: true}
seeds: [1, 2, 3]
runs:
  base: {untrained: true}
  grpo: {method: grpo, actor.adam.lr: 3.0e-6}
  prefix: {method: grpo+prefix, actor.adam.lr: 3.0e-6}
  ispo: {method: ispo, actor.adam.lr: 3.0e-6}
  ispo_paper: {method: ispo_paper, actor.adam.lr: 3.0e-6}
  sft: {method: sft, actor.adam.lr: 3.0e-5, rollout.batch_size: 8, train.max_steps: 12, ckpt.save_steps: -1}
  sft_grpo: {method: grpo, actor.adam.lr: 1.0e-5, after: sft, ckpt.save_steps: -1}
evaluate:
  benchmarks: [stories=study_data/stories/test.jsonl]
  samples: 2
  temperature: 1
compare:
  scores: [pass@1, greedy]
  baseline: grpo
