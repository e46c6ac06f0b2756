AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: The faasfs layer and its example functions. Run scripts/package first.

Parameters:
  Backend:
    Type: String
    Description: The URL of a faasfs backend that the functions can reach
    AllowedPattern: https://.+
  Token:
    Type: String
    Description: A token that may write to the volume
    NoEcho: true
  MezzanineSecretKey:
    Type: String
    Description: Django's SECRET_KEY
    NoEcho: true
    MinLength: 32

Globals:
  Function:
    Architectures: [x86_64]
    MemorySize: 512
    Timeout: 30
    Layers:
      - !Ref Layer
    Environment:
      Variables:
        AWS_LAMBDA_EXEC_WRAPPER: /opt/bin/faasfs-wrapper
        FAASFS_BACKEND: !Ref Backend
        FAASFS_TOKEN: !Ref Token

Resources:
  Layer:
    Type: AWS::Serverless::LayerVersion
    Properties:
      ContentUri: ../target/package/faasfs-layer.zip
      CompatibleArchitectures: [x86_64]

  Python:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: python
      Runtime: python3.13
      Handler: handler.handler

  Node:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: node
      Runtime: nodejs22.x
      Handler: handler.handler

  Bash:
    Type: AWS::Serverless::Function
    Metadata:
      SkipBuild: true
    Properties:
      CodeUri: bash
      Runtime: provided.al2023
      Handler: bootstrap

  Mezzanine:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: mezzanine
      Runtime: python3.12
      Handler: handler.handler
      MemorySize: 1769
      Timeout: 60
      FunctionUrlConfig:
        AuthType: NONE
      Environment:
        Variables:
          ALLOWED_HOSTS: !Sub .lambda-url.${AWS::Region}.on.aws
          SECRET_KEY: !Ref MezzanineSecretKey

Outputs:
  MezzanineUrl:
    Description: The site, once the function has been invoked with set_up
    Value: !GetAtt MezzanineUrl.FunctionUrl
