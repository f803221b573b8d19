"""Where the shipped envs and agents live. The core reaches them only by these strings."""

import gymnasium as gym

DEFAULT_TIME_LIMIT = 200

ENVS = {
    "edp/RandomMDP-v0": "edp_gym.envs.random_mdp:RandomMDP",
    "edp/CarRental-v0": "edp_gym.envs.car_rental:CarRental",
    "edp/PerishableInventory-v0": "edp_gym.envs.perishable_inventory:PerishableInventory",
    "edp/LostSales-v0": "edp_gym.envs.lost_sales:LostSales",
    "edp/CrissCross-v0": "edp_gym.envs.criss_cross:CrissCross",
    "edp/BermudanOption-v0": "edp_gym.envs.bermudan_option:BermudanOption",
    "edp/AirlineNetwork-v0": "edp_gym.envs.airline_network:AirlineNetwork",
    "edp/JointReplenishment-v0": "edp_gym.envs.joint_replenishment:JointReplenishment",
    "edp/SerialSystem-v0": "edp_gym.envs.serial_system:SerialSystem",
    "edp/Fleet-v0": "edp_gym.envs.fleet:Fleet",
    "edp/Newsvendor-v0": "edp_gym.envs.newsvendor:Newsvendor",
    "edp/Soccer-v0": "edp_gym.envs.soccer:Soccer",
    "edp/Pig-v0": "edp_gym.envs.pig:Pig",
    "edp/Pursuit-v0": "edp_gym.envs.pursuit:Pursuit",
    "edp/RandomGame-v0": "edp_gym.envs.random_game:RandomGame",
}

AGENTS = {
    "vi": "edp_gym.agents:ValueIteration",
    "pi": "edp_gym.agents:PolicyIteration",
    "mpi": "edp_gym.agents:ModifiedPolicyIteration",
    "constrained-pi": "edp_gym.agents:ConstrainedPolicyIteration",
    "evi": "edp_gym.agents:EVI",
    "epi": "edp_gym.agents:EPI",
    "async-evi": "edp_gym.agents:AsyncEVI",
    "pooled-evi": "edp_gym.agents:PooledEVI",
    "certified-evi": "edp_gym.agents:CertifiedEVI",
    "grid-evi": "edp_gym.agents:GridEVI",
    "fitted-evi": "edp_gym.agents:FittedEVI",
    "fitted-epi": "edp_gym.agents:FittedEPI",
    "newsvendor-evi": "edp_gym.agents:NewsvendorEVI",
    "lagrangian": "edp_gym.agents:LagrangianRelaxation",
    "shapley": "edp_gym.agents:ShapleyIteration",
    "minimax-evi": "edp_gym.agents:MinimaxEVI",
    "minimax-q": "edp_gym.agents:MinimaxQ",
    "q-learning": "edp_gym.agents:QLearning",
    "sync-q-learning": "edp_gym.agents:SyncQLearning",
    "actor-critic": "edp_gym.agents:ActorCritic",
    "opi": "edp_gym.agents:OptimisticPI",
    "dqn": "edp_gym.agents:DQN",
    "ppo": "edp_gym.agents:PPO",
    "a2c": "edp_gym.agents:A2C",
    "sac": "edp_gym.agents:SAC",
    "maskable-ppo": "edp_gym.agents:MaskablePPO",
}
SB3_ADAPTER = "edp_gym.agents:SB3Agent"


def register_envs() -> None:
    for env_id, entry_point in ENVS.items():
        if env_id not in gym.registry:
            gym.register(env_id, entry_point, max_episode_steps=DEFAULT_TIME_LIMIT)
