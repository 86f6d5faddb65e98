# The AWS stack: a bucket, two job queues, five functions with their roles, alarms and a dashboard.
#
# A repeated part is written once: `&name` marks it, `*name` repeats it, and `<<: *name` takes those of its keys that
# are not given beside it. The SAM CLI expands these before it uploads the template. CloudFormation itself does not.
AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: packvault keeps git repositories in S3. Every push becomes a recovery point.

Metadata:
  # W1100 warns that `<<` needs packaging, which `sam deploy` always does.
  cfn-lint: { config: { ignore_checks: [W1100] } }
  AWS::CloudFormation::Interface:
    # prettier-ignore
    ParameterGroups:
      - Label: { default: What to archive }
        Parameters: [Sources, Token, TokenSecretArn, Config, SecretPrefix, CodeCommitArn, LfsHosts, ScheduleMinutes, Webhook]
      - Label: { default: Monitoring }
        Parameters: [AlarmEmail, StaleAfter, VerifyEvery, LogRetentionDays]
      - Label: { default: Storage }
        Parameters: [ExistingBucket, BucketPrefix, KmsKeyArn, ObjectLockDays, ObjectLockMode, PackStorageClass, OldVersionDays]
      - Label: { default: Capacity }
        Parameters: [MemoryMB, ScratchMB, TimeoutSeconds, MaxHops, MaxConcurrency, PushConcurrency, WebhookConcurrency]
      - Label: { default: Network }
        Parameters: [SubnetIds, SecurityGroupIds]

Parameters:
  Sources:
    Type: String
    Default: ""
    # `sam deploy` cuts a value at its first space, so "a, b" arrives as "a,".
    AllowedPattern: '^(?![\s\S]*[,;|]\s*$)[\s\S]*$'
    ConstraintDescription: must not end in a separator. sam deploy cuts a value at its first space, so write a,b with no spaces
    Description: Organisation, user, group or repository URLs, separated by commas with no spaces. Required unless Config is set.
  Token:
    Type: String
    Default: ""
    NoEcho: true
    Description: A token that can read and list the sources. It is kept in Secrets Manager.
  TokenSecretArn:
    Type: String
    Default: ""
    AllowedPattern: "^$|^arn:[\\w-]+:secretsmanager:.+-\\w{6}$"
    ConstraintDescription: must be a secret's full ARN, with its six-character suffix
    Description: A secret of your own that holds the token or a GitHub App's key, in place of Token.
  Config:
    Type: String
    Default: ""
    AllowedPattern: "^$|^s3://[^/]+/.+$"
    ConstraintDescription: must look like s3://bucket/packvault.yaml
    Description: The S3 URL of a configuration file, for several forges or per-source options.
  SecretPrefix:
    Type: String
    Default: packvault/
    MinLength: 1
    Description: Config may name secrets that start with this. Webhook secrets continue with "webhook".
  CodeCommitArn:
    Type: String
    Default: ""
    AllowedPattern: "^$|^arn:[\\w-]+:codecommit:.+$"
    Description: CodeCommit repositories that the archive function's role may pull. It may end in *.
  LfsHosts:
    Type: String
    Default: ""
    AllowedPattern: '^$|^[\w.-]+(:\d+)?(,[\w.-]+(:\d+)?)*$'
    ConstraintDescription: must be hosts such as lfs.example.com:8443, without https://, separated by commas with no spaces
    Description: Other hosts that a repository's .lfsconfig may name as its LFS server. They never get the token.
  ScheduleMinutes:
    Type: Number
    Default: 360
    MinValue: 15
    MaxValue: 720
    Description: How often the repositories are listed and their checks planned, to catch what webhooks miss.
  Webhook:
    Type: String
    Default: "true"
    AllowedValues: ["true", "false"]
    Description: false leaves out the public webhook and the push queue, as a region without Lambda function URLs needs. Pushes then wait for the schedule.

  AlarmEmail:
    Type: String
    Default: ""
    Description: An address to subscribe to the alarm topic.
  StaleAfter:
    Type: String
    Default: 26h
    Description: Every repository is compared with its source within this time. One that is not raises an alarm.
  VerifyEvery:
    Type: String
    Default: 7d
    Description: How often each archive is read back and verified.
  LogRetentionDays:
    Type: Number
    Default: 90
    AllowedValues: [1, 3, 5, 7, 14, 30, 60, 90, 120, 150, 180, 365, 400, 545, 731, 1096, 1827, 2557, 3653]

  ExistingBucket:
    Type: String
    Default: ""
    AllowedPattern: "^[a-z0-9.-]*$"
    ConstraintDescription: must be a bucket's name, without s3://
    Description: A bucket to use as it is, in place of a new one.
  BucketPrefix:
    Type: String
    Default: ""
    AllowedPattern: "^([\\w.-]+/)*$"
    ConstraintDescription: must end in a slash, like git/
    Description: A folder in the bucket.
  KmsKeyArn:
    Type: String
    Default: ""
    AllowedPattern: "^$|^arn:[\\w-]+:kms:.+:key/.+$"
    Description: The KMS key that encrypts the bucket, in place of S3's own.
  ObjectLockDays:
    Type: Number
    Default: 0
    MinValue: 0
    Description: Locks each stored version for this long. 0 leaves Object Lock off.
  ObjectLockMode:
    Type: String
    Default: GOVERNANCE
    AllowedValues: [GOVERNANCE, COMPLIANCE]
    Description: Nobody can lift a COMPLIANCE lock, not even the account's root user.
  PackStorageClass:
    Type: String
    Default: STANDARD
    AllowedValues: [STANDARD, INTELLIGENT_TIERING, STANDARD_IA, ONEZONE_IA, GLACIER_IR]
    Description: The class for packs and LFS objects of 128 KiB or more.
  OldVersionDays:
    Type: Number
    Default: 30
    MinValue: 1
    Description: How long an overwritten or deleted object can be brought back.

  MemoryMB:
    Type: Number
    Default: 1769
    MinValue: 512
    MaxValue: 10240
    Description: Memory for the push, archive and maintain functions. Each 1,769 MB brings one CPU. A new account may allow only 3,008.
  ScratchMB:
    Type: Number
    Default: 10240
    MinValue: 512
    MaxValue: 10240
    Description: Their scratch disk. A larger fetch is split into steps.
  TimeoutSeconds:
    Type: Number
    Default: 900
    MinValue: 60
    MaxValue: 900
    Description: The time limit of the archive and maintain functions. Longer work continues in the next invocation.
  MaxHops:
    Type: Number
    Default: 200
    MinValue: 1
    Description: How many invocations one job may take.
  MaxConcurrency:
    Type: Number
    Default: 3
    MinValue: 2
    MaxValue: 1000
    Description: How many invocations work on scheduled checks, imports and large fetches at once.
  PushConcurrency:
    Type: Number
    Default: 3
    MinValue: 2
    MaxValue: 1000
    Description: How many invocations work on pushes at once. Keep this plus MaxConcurrency at least 4 below the account's quota.
  WebhookConcurrency:
    Type: Number
    Default: 0
    MinValue: 0
    Description: Reserved concurrency that caps the public webhook. 0 sets no cap.

  SubnetIds:
    Type: String
    Default: ""
    AllowedPattern: "^$|^subnet-\\w+(,subnet-\\w+)*$"
    ConstraintDescription: must be subnet ids, separated by commas with no spaces
    Description: Runs all but the webhook in these subnets, to reach a private forge.
  SecurityGroupIds:
    Type: String
    Default: ""
    AllowedPattern: "^$|^sg-\\w+(,sg-\\w+)*$"
    ConstraintDescription: must be security group ids, separated by commas with no spaces
    Description: Required with SubnetIds.

Rules:
  SomethingToArchive:
    Assertions:
      - Assert: !Or [!Not [!Equals [!Ref Sources, ""]], !Not [!Equals [!Ref Config, ""]]]
        AssertDescription: Set Sources or Config.
  SubnetsNeedSecurityGroups:
    Assertions:
      - Assert: !Or [!Equals [!Ref SubnetIds, ""], !Not [!Equals [!Ref SecurityGroupIds, ""]]]
        AssertDescription: Set SecurityGroupIds along with SubnetIds.
  BucketSettingsNeedOurBucket:
    Assertions:
      - Assert: !Or [!Equals [!Ref ExistingBucket, ""], !Equals [!Ref ObjectLockDays, "0"]]
        AssertDescription: This stack does not change an existing bucket. Set Object Lock on the bucket itself.

Conditions:
  HasTokenSecret: !Not [!Equals [!Ref TokenSecretArn, ""]]
  StoresToken: !And [!Not [!Equals [!Ref Token, ""]], !Not [!Condition HasTokenSecret]]
  HasConfig: !Not [!Equals [!Ref Config, ""]]
  ReadsOutsideData: !Or [!Condition HasTokenSecret, !Condition HasConfig]
  HasCodeCommit: !Not [!Equals [!Ref CodeCommitArn, ""]]
  HasAlarmEmail: !Not [!Equals [!Ref AlarmEmail, ""]]
  MakesBucket: !Equals [!Ref ExistingBucket, ""]
  HasKmsKey: !Not [!Equals [!Ref KmsKeyArn, ""]]
  HasObjectLock: !Not [!Equals [!Ref ObjectLockDays, 0]]
  HasWebhook: !Equals [!Ref Webhook, "true"]
  CapsWebhook: !Not [!Equals [!Ref WebhookConcurrency, 0]]
  InVpc: !And [!Not [!Equals [!Ref SubnetIds, ""]], !Not [!Equals [!Ref SecurityGroupIds, ""]]]
  InChina: !Equals [!Ref AWS::Partition, aws-cn]
  InGovCloud: !Equals [!Ref AWS::Partition, aws-us-gov]
  InEuropeanSovereignCloud: !Equals [!Ref AWS::Partition, aws-eusc]

Globals:
  Function:
    Runtime: nodejs24.x
    Architectures: [arm64]
    Handler: index.handler
    LoggingConfig: { LogGroup: !Ref Logs }
    Environment:
      Variables:
        PACKVAULT_SOURCES: !Ref Sources
        PACKVAULT_CONFIG: !Ref Config
        PACKVAULT_STORE: &store-url !If
          - MakesBucket
          - !Sub s3://${Bucket}/${BucketPrefix}
          - !Sub s3://${ExistingBucket}/${BucketPrefix}
        PACKVAULT_QUEUE_URL: !Ref Queue
        PACKVAULT_ALARM_TOPIC: !Ref AlarmTopic
        # The one dimension of every metric, so that two stacks do not mix.
        POWERTOOLS_SERVICE_NAME: !Ref AWS::StackName
        # Never deployed. `sam local invoke --env-vars` can set only the variables that are named here.
        AWS_ENDPOINT_URL: !Ref AWS::NoValue

Resources:
  # Storage

  Bucket:
    Type: AWS::S3::Bucket
    Condition: MakesBucket
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      VersioningConfiguration: { Status: Enabled }
      OwnershipControls: { Rules: [{ ObjectOwnership: BucketOwnerEnforced }] }
      PublicAccessBlockConfiguration:
        BlockPublicAcls: true
        BlockPublicPolicy: true
        IgnorePublicAcls: true
        RestrictPublicBuckets: true
      BucketEncryption:
        ServerSideEncryptionConfiguration:
          - !If
            - HasKmsKey
            - BucketKeyEnabled: true
              ServerSideEncryptionByDefault: { SSEAlgorithm: "aws:kms", KMSMasterKeyID: !Ref KmsKeyArn }
            - ServerSideEncryptionByDefault: { SSEAlgorithm: AES256 }
      ObjectLockEnabled: !If [HasObjectLock, true, !Ref AWS::NoValue]
      ObjectLockConfiguration: !If
        - HasObjectLock
        - ObjectLockEnabled: Enabled
          Rule: { DefaultRetention: { Mode: !Ref ObjectLockMode, Days: !Ref ObjectLockDays } }
        - !Ref AWS::NoValue
      # No rule may expire a current version: a ten-year-old pack is as live as today's.
      LifecycleConfiguration:
        Rules:
          - Id: abandoned-uploads
            Status: Enabled
            AbortIncompleteMultipartUpload: { DaysAfterInitiation: 2 }
          - Id: old-versions
            Status: Enabled
            NoncurrentVersionExpiration: { NoncurrentDays: !Ref OldVersionDays }
            ExpiredObjectDeleteMarker: true

  BucketPolicy:
    Type: AWS::S3::BucketPolicy
    Condition: MakesBucket
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      Bucket: !Ref Bucket
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Sid: TlsOnly
            Effect: Deny
            Principal: "*"
            Action: s3:*
            Resource: [!GetAtt Bucket.Arn, !Sub "${Bucket.Arn}/*"]
            Condition: { Bool: { "aws:SecureTransport": "false" } }

  # The bulk queue. Changing its logical id or its name would replace it, and lose the jobs in it.
  Queue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-jobs.fifo
      FifoQueue: true
      SqsManagedSseEnabled: true
      # Hides a job for just longer than the longest run. Only a killed run waits this long: others set their own wait.
      VisibilityTimeout: 960
      MessageRetentionPeriod: 604800
      RedrivePolicy: &redrive { deadLetterTargetArn: !GetAtt DeadLetterQueue.Arn, maxReceiveCount: 8 }

  PushQueue:
    Type: AWS::SQS::Queue
    Condition: HasWebhook
    Properties:
      QueueName: !Sub ${AWS::StackName}-pushes.fifo
      FifoQueue: true
      SqsManagedSseEnabled: true
      VisibilityTimeout: 130
      MessageRetentionPeriod: 604800
      RedrivePolicy: *redrive

  DeadLetterQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-dead-letters.fifo
      FifoQueue: true
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  TokenSecret:
    Type: AWS::SecretsManager::Secret
    Condition: StoresToken
    Properties:
      Description: The token with which packvault reads its sources
      SecretString: !Ref Token

  WebhookSecret:
    Type: AWS::SecretsManager::Secret
    Condition: HasWebhook
    Properties:
      Description: The secret to give the forge along with packvault's webhook URL
      GenerateSecretString: { PasswordLength: 40, ExcludePunctuation: true }

  Logs:
    Type: AWS::Logs::LogGroup
    Properties:
      RetentionInDays: !Ref LogRetentionDays

  # Functions. `npm run build` makes their bundles.

  WebhookFunction:
    Type: AWS::Serverless::Function
    Condition: HasWebhook
    Properties:
      Description: Authenticates a forge's event and queues a job
      CodeUri: dist/functions/webhook
      Role: !GetAtt WebhookRole.Arn
      MemorySize: 1024
      Timeout: 20
      ReservedConcurrentExecutions: !If [CapsWebhook, !Ref WebhookConcurrency, !Ref AWS::NoValue]
      # The URL is public. Forges cannot sign as AWS does, so the function checks their signatures itself.
      FunctionUrlConfig: { AuthType: NONE }
      Environment:
        Variables:
          PACKVAULT_WEBHOOK_SECRET: !GetAtt WebhookSecret.Id
          PACKVAULT_QUEUE_URL: !Ref PushQueue
          PACKVAULT_BULK_QUEUE_URL: !Ref Queue

  ScheduleFunction:
    Type: AWS::Serverless::Function
    Properties:
      Description: Lists every source and queues checks of its repositories
      CodeUri: dist/functions/schedule
      Role: !GetAtt ScheduleRole.Arn
      MemorySize: 1024
      Timeout: 900
      VpcConfig: &vpc !If
        - InVpc
        - SubnetIds: !Split [",", !Ref SubnetIds]
          SecurityGroupIds: !Split [",", !Ref SecurityGroupIds]
        - !Ref AWS::NoValue
      # No retries: a run that fails for one source has already queued the others.
      EventInvokeConfig: { MaximumRetryAttempts: 0 }
      Environment:
        Variables:
          PACKVAULT_TOKEN: !If [StoresToken, !GetAtt TokenSecret.Id, !Ref TokenSecretArn]
          PACKVAULT_STALE_AFTER: !Ref StaleAfter
      Events:
        Timer:
          Type: ScheduleV2
          Properties:
            ScheduleExpression: !Sub rate(${ScheduleMinutes} minutes)
            Name: !Sub ${AWS::StackName}-schedule
            Input: !Sub '{"periodMinutes": ${ScheduleMinutes}}'
        DueTimer:
          Type: ScheduleV2
          Properties:
            ScheduleExpression: rate(10 minutes)
            Name: !Sub ${AWS::StackName}-checks
            Input: '{"due": true}'

  ArchiveFunction:
    Type: AWS::Serverless::Function
    Properties:
      Description: Fetches what is new in a repository, checks it and stores it
      CodeUri: dist/functions/archive
      Role: !GetAtt ArchiveRole.Arn
      MemorySize: !Ref MemoryMB
      EphemeralStorage: { Size: !Ref ScratchMB }
      Timeout: !Ref TimeoutSeconds
      VpcConfig: *vpc
      # Lets the function queue its own continuation, which Lambda would stop after 16 hops. MaxHops is the limit.
      RecursiveLoop: Allow
      Environment:
        Variables: &archive-variables
          PACKVAULT_TOKEN: !If [StoresToken, !GetAtt TokenSecret.Id, !Ref TokenSecretArn]
          PACKVAULT_STORAGE_CLASS: !Ref PackStorageClass
          PACKVAULT_MAX_HOPS: !Ref MaxHops
          PACKVAULT_LFS_HOSTS: !Ref LfsHosts
      Events:
        Jobs:
          Type: SQS
          Properties:
            Queue: !GetAtt Queue.Arn
            BatchSize: 10
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: !Ref MaxConcurrency }

  # The archive function's code and role, with a queue of its own. PACKVAULT_BULK_QUEUE_URL makes its runs brief.
  PushFunction:
    Type: AWS::Serverless::Function
    Condition: HasWebhook
    # In an upgrade, the others get their new code first, so that they can read what this function writes.
    DependsOn: [ArchiveFunction, MaintainFunction]
    Properties:
      Description: Stores pushes within seconds, and hands larger work to the archive function
      CodeUri: dist/functions/archive
      Role: !GetAtt ArchiveRole.Arn
      MemorySize: !Ref MemoryMB
      EphemeralStorage: { Size: !Ref ScratchMB }
      Timeout: 120
      VpcConfig: *vpc
      # A long job is queued again each time that those before it use up an invocation.
      RecursiveLoop: Allow
      Environment:
        Variables:
          <<: *archive-variables
          PACKVAULT_QUEUE_URL: !Ref PushQueue
          PACKVAULT_BULK_QUEUE_URL: !Ref Queue
      Events:
        Jobs:
          Type: SQS
          Properties:
            Queue: !GetAtt PushQueue.Arn
            BatchSize: 10
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: !Ref PushConcurrency }

  MaintainFunction:
    Type: AWS::Serverless::Function
    Properties:
      Description: Verifies archives in rotation, and deletes retired packs
      CodeUri: dist/functions/maintain
      Role: !GetAtt MaintainRole.Arn
      MemorySize: !Ref MemoryMB
      EphemeralStorage: { Size: !Ref ScratchMB }
      Timeout: !Ref TimeoutSeconds
      VpcConfig: *vpc
      # No retries: the next run resumes where a failed one stopped.
      EventInvokeConfig: { MaximumRetryAttempts: 0 }
      Environment:
        Variables:
          PACKVAULT_VERIFY_EVERY: !Ref VerifyEvery
      Events:
        Timer:
          Type: ScheduleV2
          Properties:
            ScheduleExpression: rate(3 hours)
            Name: !Sub ${AWS::StackName}-maintain

  # Rights: shared policies, then a role for each function. Every key of an archive matches *.git/*.

  CommonPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - { Effect: Allow, Action: [logs:CreateLogStream, logs:PutLogEvents], Resource: !GetAtt Logs.Arn }
          - !If
            - HasConfig
            - Effect: Allow
              Action: s3:GetObject
              Resource: !Sub
                - arn:${AWS::Partition}:s3:::${Path}
                - Path: !Join ["", !Split ["s3://", !Ref Config]]
            - !Ref AWS::NoValue
          - !If
            - HasKmsKey
            - { Effect: Allow, Action: kms:Decrypt, Resource: !Ref KmsKeyArn }
            - !Ref AWS::NoValue
          # Decrypts a secret or a Config file that has a KMS key of its own, if the role may read it anyway.
          - !If
            - ReadsOutsideData
            - Effect: Allow
              Action: kms:Decrypt
              Resource: !Sub arn:${AWS::Partition}:kms:*:*:key/*
              Condition:
                StringLike: { "kms:ViaService": [secretsmanager.*.amazonaws.com, s3.*.amazonaws.com] }
            - !Ref AWS::NoValue

  ReadTokensPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: secretsmanager:GetSecretValue
            Resource:
              - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${SecretPrefix}*
              - !If [StoresToken, !GetAtt TokenSecret.Id, !Ref AWS::NoValue]
              - !If [HasTokenSecret, !Ref TokenSecretArn, !Ref AWS::NoValue]

  WriteArchivesPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          # A run lists its archive. S3 also reports a missing key as forbidden without this.
          - &list-bucket
            Effect: Allow
            Action: s3:ListBucket
            Resource: !Sub
              - arn:${AWS::Partition}:s3:::${Name}
              - &bucket { Name: !If [MakesBucket, !Ref Bucket, !Ref ExistingBucket] }
          - Effect: Allow
            Action: [s3:GetObject, s3:PutObject]
            Resource:
              - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}*.git/*", *bucket]
              - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}_ids/*", *bucket]
          - &send-alerts { Effect: Allow, Action: sns:Publish, Resource: !Ref AlarmTopic }
          - &encrypt !If
            - HasKmsKey
            - { Effect: Allow, Action: kms:GenerateDataKey, Resource: !Ref KmsKeyArn }
            - !Ref AWS::NoValue

  # What Lambda needs to join a VPC. Of AWS's own policies, one lacks DescribeSubnets and one opens every log group.
  VpcPolicy:
    Type: AWS::IAM::ManagedPolicy
    Condition: InVpc
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action:
              - ec2:CreateNetworkInterface
              - ec2:DescribeNetworkInterfaces
              - ec2:DescribeSubnets
              - ec2:DeleteNetworkInterface
              - ec2:AssignPrivateIpAddresses
              - ec2:UnassignPrivateIpAddresses
            Resource: "*"

  WebhookRole:
    Type: AWS::IAM::Role
    Condition: HasWebhook
    Properties:
      AssumeRolePolicyDocument: &trust-lambda
        Version: "2012-10-17"
        Statement: [{ Effect: Allow, Principal: { Service: lambda.amazonaws.com }, Action: sts:AssumeRole }]
      ManagedPolicyArns: [!Ref CommonPolicy]
      Policies:
        - PolicyName: webhook
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource:
                  - !GetAtt WebhookSecret.Id
                  - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${SecretPrefix}webhook*
              # The bulk queue takes what the push queue refuses. In an upgrade, the role also changes before the
              # function does, which until then sends to the bulk queue.
              - Effect: Allow
                Action: sqs:SendMessage
                Resource: [!GetAtt PushQueue.Arn, !GetAtt Queue.Arn]

  ScheduleRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument: *trust-lambda
      ManagedPolicyArns:
        - !Ref CommonPolicy
        - !Ref ReadTokensPolicy
        - !If [InVpc, !Ref VpcPolicy, !Ref AWS::NoValue]
      Policies:
        - PolicyName: schedule
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              # On AWS, SendMessage covers batches too. The ministack emulator asks for SendMessageBatch.
              - Effect: Allow
                Action: [sqs:SendMessage, sqs:SendMessageBatch]
                Resource: !GetAtt Queue.Arn
              - *list-bucket
              - Effect: Allow
                Action: s3:GetObject
                Resource:
                  - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}*.git/status.json", *bucket]
                  - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}*.git/archives.json", *bucket]
              - Effect: Allow
                Action: [s3:GetObject, s3:PutObject]
                Resource:
                  - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}_schedule.json", *bucket]
                  - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}_checks.json", *bucket]
                  - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}_ids/*", *bucket]
              - *send-alerts
              - *encrypt

  # The archive and push functions read what the forge sends, so they get no right to delete.
  ArchiveRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument: *trust-lambda
      ManagedPolicyArns:
        - !Ref CommonPolicy
        - !Ref ReadTokensPolicy
        - !Ref WriteArchivesPolicy
        - !If [InVpc, !Ref VpcPolicy, !Ref AWS::NoValue]
      Policies:
        - PolicyName: archive
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action:
                  - sqs:ReceiveMessage
                  - sqs:DeleteMessage
                  - sqs:GetQueueAttributes
                  - sqs:ChangeMessageVisibility
                  - sqs:SendMessage
                Resource: [!GetAtt Queue.Arn, !If [HasWebhook, !GetAtt PushQueue.Arn, !Ref AWS::NoValue]]
              - Effect: Allow
                Action: s3:AbortMultipartUpload
                Resource: !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}*.git/*", *bucket]
              - !If
                - HasCodeCommit
                - { Effect: Allow, Action: codecommit:GitPull, Resource: !Ref CodeCommitArn }
                - !Ref AWS::NoValue

  # This role cannot delete the log, nor any old version: what it removes can be brought back for OldVersionDays.
  MaintainRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument: *trust-lambda
      ManagedPolicyArns:
        - !Ref CommonPolicy
        - !Ref WriteArchivesPolicy
        - !If [InVpc, !Ref VpcPolicy, !Ref AWS::NoValue]
      Policies:
        - PolicyName: maintain
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [s3:GetObject, s3:PutObject]
                Resource: !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}_maintain.json", *bucket]
              # Deleting, and reading locks: S3 shows an object's lock only to a role with both Get rights.
              - Effect: Allow
                Action: [s3:DeleteObject, s3:GetObjectRetention, s3:GetObjectLegalHold]
                Resource:
                  - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}*.git/objects/*", *bucket]
                  - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}*.git/lfs/objects/*", *bucket]

  # Monitoring

  AlarmTopic:
    Type: AWS::SNS::Topic

  AlarmSubscription:
    Type: AWS::SNS::Subscription
    Condition: HasAlarmEmail
    Properties: { TopicArn: !Ref AlarmTopic, Protocol: email, Endpoint: !Ref AlarmEmail }

  # Alarms on events that the functions count. Each fires when its count over five minutes is above zero.
  FailuresAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A repository could not be archived. `packvault status` says which, and why.
      MetricName: Failures
      <<: &on-any-event
        Namespace: packvault
        Dimensions: [{ Name: service, Value: !Ref AWS::StackName }]
        Statistic: Sum
        Period: 300
        EvaluationPeriods: 1
        ComparisonOperator: GreaterThanThreshold
        Threshold: 0
        TreatMissingData: notBreaching
        AlarmActions: [!Ref AlarmTopic]
  WebhookFailuresAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The webhook could not queue an event. The next scheduled run makes up for it.
      MetricName: WebhookFailures
      <<: *on-any-event
  WebhooksRefusedAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The webhook refused an event for one of your repositories. Check the forge's secret. Until then, pushes wait for the schedule.
      MetricName: WebhooksRefused
      <<: *on-any-event
  SourceFailuresAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A source could not be listed or is suddenly empty, or its checks could not be queued. Its token may have expired.
      MetricName: SourceFailures
      <<: *on-any-event
  NoticeFailuresAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The schedule could not report which repositories newly need attention. See its log.
      MetricName: NoticeFailures
      <<: *on-any-event
  RewritesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A default branch or a tag was rewritten. A message on this topic names the last good snapshot.
      MetricName: Rewrites
      <<: *on-any-event
  MassDeletionsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Many refs were deleted at once. A message on this topic names the last good snapshot.
      MetricName: MassDeletions
      <<: *on-any-event
  DamageAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: An archive failed verification. Run `packvault repair` on it.
      MetricName: Damaged
      <<: *on-any-event
  MaintainFailuresAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: An archive could not be verified or swept. See the maintain function's log.
      MetricName: MaintainFailures
      <<: *on-any-event

  # Alarms on levels that the functions report once a run. Each keeps its state until the next report.
  StaleAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Repositories have not been confirmed current within StaleAfter. Run `packvault status`.
      MetricName: StaleRepositories
      <<: &on-level { <<: *on-any-event, Statistic: Maximum, TreatMissingData: ignore }
  VanishedAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A repository was deleted or renamed, or the token can no longer see it. The log names it.
      MetricName: VanishedRepositories
      <<: *on-level
  SlowRotationAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Verifying every archive takes over 14 days. Raise MemoryMB, which also adds CPUs.
      MetricName: LapAge
      # Damage must be found while OldVersionDays still keeps the good version.
      Threshold: 1209600
      <<: *on-level

  # Alarms on silence. Each fires when its count has been zero or missing for 24 hours.
  SilenceAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: No scheduled run has ended in good health for a day.
      MetricName: HealthySchedules
      <<: &on-silence
        <<: *on-any-event
        Period: 3600
        EvaluationPeriods: 24
        ComparisonOperator: LessThanThreshold
        Threshold: 1
        TreatMissingData: breaching
  MaintainSilenceAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The maintain function has not finished a run for a day.
      MetricName: MaintainRuns
      <<: *on-silence

  # Alarms on Lambda's and SQS's own metrics.
  CrashesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The archive function ran out of time or memory, or could not start. See its log.
      MetricName: Errors
      Dimensions: [{ Name: FunctionName, Value: !Ref ArchiveFunction }]
      <<: &on-lambda-event { <<: *on-any-event, Namespace: AWS/Lambda }
  # The alarms on the webhook and on pushes exist without the webhook too, because the dashboard names every alarm.
  PushCrashesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The push function ran out of time or memory, or could not start. See its log.
      MetricName: Errors
      Dimensions: [{ Name: FunctionName, Value: !If [HasWebhook, !Ref PushFunction, none] }]
      <<: *on-lambda-event
  WebhookThrottlesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Lambda turned a delivery away, so its push waits for the schedule. Raise WebhookConcurrency or the account's quota.
      MetricName: Throttles
      Dimensions: [{ Name: FunctionName, Value: !If [HasWebhook, !Ref WebhookFunction, none] }]
      <<: *on-lambda-event
  # A refused request does not raise this: the handler answers it, and Lambda counts no HTTP status as an error.
  WebhookCrashesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The webhook ran out of time or memory, or could not start, so a push may wait for the schedule. See its log.
      MetricName: Errors
      Dimensions: [{ Name: FunctionName, Value: !If [HasWebhook, !Ref WebhookFunction, none] }]
      <<: *on-lambda-event
  DeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Jobs failed on every retry. Mend the cause, then redrive the dead-letter queue.
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt DeadLetterQueue.QueueName }]
      <<: &on-queue-level { <<: *on-any-event, Namespace: AWS/SQS, Statistic: Maximum }
  BacklogAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A job has waited for six hours. Check the archive function's trigger, or raise MaxConcurrency.
      MetricName: ApproximateAgeOfOldestMessage
      Dimensions: [{ Name: QueueName, Value: !GetAtt Queue.QueueName }]
      Threshold: 21600
      <<: *on-queue-level
  PushBacklogAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A push has waited for ten minutes. Check the push function's trigger and the account's quota, or raise PushConcurrency.
      MetricName: ApproximateAgeOfOldestMessage
      Dimensions: [{ Name: QueueName, Value: !If [HasWebhook, !GetAtt PushQueue.QueueName, none] }]
      Threshold: 600
      <<: *on-queue-level

  Dashboard:
    Type: AWS::CloudWatch::Dashboard
    Properties:
      # The name includes the region, because dashboards of all regions share one namespace.
      DashboardName: !Sub ${AWS::StackName}-${AWS::Region}
      DashboardBody: !Sub |
        {"start": "-P7D", "widgets": [
          {"type": "alarm", "width": 24, "height": 3, "properties": {"title": "Alarms", "alarms": [
            "${FailuresAlarm.Arn}", "${CrashesAlarm.Arn}", "${DeadLettersAlarm.Arn}",
            "${BacklogAlarm.Arn}", "${WebhookFailuresAlarm.Arn}", "${SourceFailuresAlarm.Arn}",
            "${StaleAlarm.Arn}", "${SilenceAlarm.Arn}", "${RewritesAlarm.Arn}",
            "${MassDeletionsAlarm.Arn}", "${DamageAlarm.Arn}", "${MaintainFailuresAlarm.Arn}",
            "${MaintainSilenceAlarm.Arn}", "${SlowRotationAlarm.Arn}", "${WebhooksRefusedAlarm.Arn}",
            "${VanishedAlarm.Arn}", "${WebhookThrottlesAlarm.Arn}", "${NoticeFailuresAlarm.Arn}",
            "${WebhookCrashesAlarm.Arn}", "${PushCrashesAlarm.Arn}", "${PushBacklogAlarm.Arn}"]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Repositories", "region": "${AWS::Region}", "stat": "Maximum", "period": 3600, "metrics": [
              ["packvault", "ExpectedRepositories", "service", "${AWS::StackName}"],
              ["packvault", "CurrentRepositories", "service", "${AWS::StackName}"],
              ["packvault", "StaleRepositories", "service", "${AWS::StackName}"],
              ["packvault", "VanishedRepositories", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Runs", "region": "${AWS::Region}", "stat": "Sum", "period": 3600, "metrics": [
              ["packvault", "Archived", "service", "${AWS::StackName}"],
              ["packvault", "Unchanged", "service", "${AWS::StackName}"],
              ["packvault", "Continuations", "service", "${AWS::StackName}"],
              ["packvault", "Retries", "service", "${AWS::StackName}"],
              ["packvault", "Failures", "service", "${AWS::StackName}"],
              ["packvault", "NoProgress", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Webhooks", "region": "${AWS::Region}", "stat": "Sum", "period": 3600, "metrics": [
              ["packvault", "WebhooksQueued", "service", "${AWS::StackName}"],
              ["packvault", "WebhooksIgnored", "service", "${AWS::StackName}"],
              ["packvault", "WebhooksRefused", "service", "${AWS::StackName}"],
              ["packvault", "WebhookFailures", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Jobs waiting", "region": "${AWS::Region}", "stat": "Maximum", "period": 300, "metrics": [
              ["AWS/SQS", "ApproximateNumberOfMessagesVisible", "QueueName", "${Queue.QueueName}"],
              ["AWS/SQS", "ApproximateNumberOfMessagesVisible", "QueueName", "${AWS::StackName}-pushes.fifo"],
              ["AWS/SQS", "ApproximateNumberOfMessagesVisible", "QueueName", "${DeadLetterQueue.QueueName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "From delivery to commit, 99th percentile", "region": "${AWS::Region}", "stat": "p99", "period": 3600, "metrics": [
              ["packvault", "PushDelay", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Run time, 95th percentile", "region": "${AWS::Region}", "stat": "p95", "period": 3600, "metrics": [
              ["packvault", "RunDuration", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Bytes received and swept", "region": "${AWS::Region}", "stat": "Sum", "period": 3600, "metrics": [
              ["packvault", "ReceivedBytes", "service", "${AWS::StackName}"],
              ["packvault", "SweptBytes", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Bytes stored", "region": "${AWS::Region}", "stat": "Maximum", "period": 3600, "metrics": [
              ["packvault", "StoredBytes", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Verification", "region": "${AWS::Region}", "stat": "Sum", "period": 3600, "metrics": [
              ["packvault", "Verified", "service", "${AWS::StackName}"],
              ["packvault", "Damaged", "service", "${AWS::StackName}"],
              ["packvault", "MaintainFailures", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "History at risk", "region": "${AWS::Region}", "stat": "Sum", "period": 3600, "metrics": [
              ["packvault", "Rewrites", "service", "${AWS::StackName}"],
              ["packvault", "UnservedPushes", "service", "${AWS::StackName}"],
              ["packvault", "MassDeletions", "service", "${AWS::StackName}"]]}},
          {"type": "log", "width": 24, "height": 8, "properties": {
            "title": "Latest errors and warnings", "region": "${AWS::Region}", "view": "table",
            "query": "SOURCE '${Logs}' | filter level in ['ERROR', 'WARN'] | fields @timestamp, level, repository, message | sort @timestamp desc | limit 100"}}
        ]}

Outputs:
  WebhookUrl:
    Condition: HasWebhook
    Description: Paste this into the forge's webhook settings.
    Value: !GetAtt WebhookFunctionUrl.FunctionUrl
  WebhookSecretArn:
    Condition: HasWebhook
    Description: The secret that goes with it.
    Value: !GetAtt WebhookSecret.Id
  ShowWebhookSecret:
    Condition: HasWebhook
    Description: A command that prints that secret.
    Value: !Sub aws secretsmanager get-secret-value --region ${AWS::Region} --secret-id ${WebhookSecret.Id} --query SecretString --output text
  Store:
    Description: The CLI's --store.
    Value: *store-url
  DashboardUrl:
    Value: !Sub
      - https://${Host}/cloudwatch/home?region=${AWS::Region}#dashboards:name=${AWS::StackName}-${AWS::Region}
      - Host: !If
          - InChina
          - console.amazonaws.cn
          - !If
            - InGovCloud
            - console.amazonaws-us-gov.com
            - !If [InEuropeanSovereignCloud, console.amazonaws-eusc.eu, console.aws.amazon.com]
  AlarmTopicArn: { Value: !Ref AlarmTopic }
  LogGroup: { Value: !Ref Logs }
  QueueUrl: { Value: !Ref Queue }
  PushQueueUrl: { Condition: HasWebhook, Value: !Ref PushQueue }
  DeadLetterQueueUrl: { Value: !Ref DeadLetterQueue }
  DeadLetterQueueArn: { Value: !GetAtt DeadLetterQueue.Arn }
  WebhookFunctionName: { Condition: HasWebhook, Value: !Ref WebhookFunction }
  ScheduleFunctionName: { Value: !Ref ScheduleFunction }
  PushFunctionName: { Condition: HasWebhook, Value: !Ref PushFunction }
  ArchiveFunctionName: { Value: !Ref ArchiveFunction }
  MaintainFunctionName: { Value: !Ref MaintainFunction }
