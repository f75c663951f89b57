# The study of docs/study.md, on a model that is often right and that GRPO improves. half_rates.yaml makes that model,
# and chose the rates. The deciding measure is that of weak.yaml.
format_version: 1
flags:
  actor.model_name_or_path: runs/half_right
  actor.adam.lr: 1.0e-5
  data.prompt_dataset: study_data/stories/train.jsonl
  data.max_samples: 96
  rollout.batch_size: 4
  train.max_steps: 16
  ckpt: {save_steps: 8, save_hf: true, disable_ds: true}
seeds: [1, 2, 3, 4, 5]
runs:
  base: {untrained: true}
  grpo: {method: grpo}
  ispo: {method: ispo}
  ispo_paper: {method: ispo_paper}
  ispo_guarded: {method: ispo_guarded, ckpt.save_steps: -1}  # added after the others had run, at their rate
evaluate:
  benchmarks: [stories=study_data/stories/test.jsonl]
  samples: 2
  temperature: 1
compare:
  scores: [pass@1, greedy]
  baseline: grpo
