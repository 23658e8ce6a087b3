#!/bin/bash
apt-get update
apt-get install -y curl
pip install --break-system-packages uv==0.9.5

uvx -w pytest==8.4.1 -w python-dateutil==2.9.0.post0 pytest /tests/test_answer.py
echo $(($? == 0)) > /logs/verifier/reward.txt
