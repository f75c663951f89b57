# Chooses each arm's learning rate for half.yaml, as weak_rates.yaml does for weak.yaml.
#
# The model is that of strong.yaml, after it has also read the solutions of the training problems:
#   ispo train --method sft --actor.model_name_or_path runs/often_right --data.prompt_dataset study_data/stories/train.jsonl \
#     --data.max_samples 96 --rollout.batch_size 8 --actor.adam.lr 3e-5 --train.max_steps 12 --output runs/half_right
format_version: 1
flags:
  actor.model_name_or_path: runs/half_right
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
  ispo_3e-6: {method: ispo, actor.adam.lr: 3.0e-6}
  ispo_1e-5: {method: ispo, actor.adam.lr: 1.0e-5}
  ispo_paper_3e-6: {method: ispo_paper, actor.adam.lr: 3.0e-6}
  ispo_paper_1e-5: {method: ispo_paper, actor.adam.lr: 1.0e-5}
evaluate:
  benchmarks: [stories=study_data/stories/validation.jsonl]
  samples: 2
  temperature: 1
compare:
  scores: [pass@1, greedy]
