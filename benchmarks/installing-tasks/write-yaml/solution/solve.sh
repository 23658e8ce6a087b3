#!/bin/bash
echo 'port: 8080' > service.yaml
