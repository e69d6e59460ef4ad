"""The stores that are a provider's object storage: S3 and Azure Blob."""
