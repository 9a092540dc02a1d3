<?xml version="1.0" encoding="UTF-8"?>
<ListBucketResult><EncodingType>url</EncodingType><IsTruncated>true</IsTruncated>
<NextContinuationToken>t&amp;</NextContinuationToken>
<Contents><Key>p/a/b+c%2B</Key><Size>1</Size></Contents>
<Contents><Key>p%2Fa/d</Key><Size>22</Size></Contents>
<CommonPrefixes><Prefix>p/a/e/</Prefix></CommonPrefixes></ListBucketResult>
