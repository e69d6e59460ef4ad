"""S3's calls. Start at `routes`, and then `call`.

routes       which call a request is, and what is refused as not implemented
call         what each call is given
buckets      creating, listing and deleting buckets
listings     listing objects, and uploads
reads        GetObject and HeadObject
writes       putting, copying and deleting objects
multipart    multipart uploads and their parts
completion   CompleteMultipartUpload
conditions   If-Match and the like
metadata     the headers that are stored with an object
"""
