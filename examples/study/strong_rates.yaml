# Chooses each arm's learning rate for strong.yaml, as weak_rates.yaml does for weak.yaml.
format_version: 1
flags:
  actor.model_name_or_path: runs/often_right
  data.prompt_dataset: study_data/stories/train.jsonl
  data.max_samples: 96
  rollout.batch_size: 4
  train.max_steps: 16
  ckpt.save_steps: -1
seeds: [7]
runs:
  base: {untrained: true}
  grpo_3e-6: {method: grpo, actor.adam.lr: 3.0e-6}
  grpo_1e-5: {method: grpo, actor.adam.lr: 1.0e-5}
  grpo_3e-5: {method: grpo, actor.adam.lr: 3.0e-5}  # ruins this model, so the other arms try the two lower rates
  ispo_3e-6: {method: ispo, actor.adam.lr: 3.0e-6}
  ispo_1e-5: {method: ispo, actor.adam.lr: 1.0e-5}
  ispo_paper_3e-6: {method: ispo_paper, actor.adam.lr: 3.0e-6}
  ispo_paper_1e-5: {method: ispo_paper, actor.adam.lr: 1.0e-5}
  prefix_3e-6: {method: grpo+prefix, actor.adam.lr: 3.0e-6}
  prefix_1e-5: {method: grpo+prefix, actor.adam.lr: 1.0e-5}
  sft_3e-5: {method: sft, actor.adam.lr: 3.0e-5, rollout.batch_size: 8, train.max_steps: 12}
  sft_grpo_3e-6: {method: grpo, actor.adam.lr: 3.0e-6, after: sft_3e-5}
  sft_grpo_1e-5: {method: grpo, actor.adam.lr: 1.0e-5, after: sft_3e-5}
evaluate:
  benchmarks: [stories=study_data/stories/validation.jsonl]
  samples: 2
  temperature: 1
compare:
  scores: [pass@1, greedy]
