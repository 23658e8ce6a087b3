#!/bin/bash
pip install --break-system-packages pytest==8.4.1 pyyaml==6.0.2

pytest /tests/test_answer.py
echo $(($? == 0)) > /logs/verifier/reward.txt
