//! An S3 bucket as a [`storage::Storage`].
