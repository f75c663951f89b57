# The study of docs/study.md, on a base that is almost never right. weak_rates.yaml chose the rates.
#
# The deciding measure is held-out pass@1 after the last step, less GRPO's. An arm beats GRPO if its 95% interval over
# problems and seeds lies above 0. It needs half the rollouts if the same holds for its checkpoint of the middle step.
format_version: 1
flags:
  actor.model_name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct
  data.prompt_dataset: study_data/asdiv/train.jsonl
  data.max_samples: 96
  data.input_template: "Q: Sam has 5 hats, buys 4 more and loses 2. How many hats has he?\n\
    A: 5+4-2=7. The answer is 7.\n\nQ: {}\nA:"
  rollout.max_new_tokens: 32
  rollout.stop: ["\n"]
  rollout.batch_size: 4
  train.max_steps: 24
  ckpt: {save_steps: 12, save_hf: true, disable_ds: true}
seeds: [1, 2, 3]
runs:
  base: {untrained: true}
  grpo: {method: grpo, actor.adam.lr: 3.0e-5}
  prefix: {method: grpo+prefix, actor.adam.lr: 1.0e-5}
  ispo: {method: ispo, actor.adam.lr: 3.0e-5}
  ispo_paper: {method: ispo_paper, actor.adam.lr: 1.0e-5}
  sft: {method: sft, actor.adam.lr: 3.0e-5, rollout.batch_size: 8, train.max_steps: 12}
  sft_grpo: {method: grpo, actor.adam.lr: 1.0e-5, after: sft}
  # Added once 3e-5 had ruined most runs of these two methods, so that no arm leads by its rate alone.
  grpo_1e-5: {method: grpo, actor.adam.lr: 1.0e-5, ckpt.save_steps: -1}
  ispo_1e-5: {method: ispo, actor.adam.lr: 1.0e-5, ckpt.save_steps: -1}
evaluate:
  benchmarks: [asdiv=study_data/asdiv/test.jsonl]
  samples: 2
  temperature: 1
compare:
  scores: [pass@1, greedy]
  baseline: grpo
