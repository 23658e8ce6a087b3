#!/bin/bash
apt-get update
apt-get install -y jq

jq -e '. == [1, 4, 9, 16, 25]' squares.json
echo $(($? == 0)) > /logs/verifier/reward.txt
