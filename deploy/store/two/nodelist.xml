<?xml version="1.0" encoding="utf-8"?>
<ArrayOfGetCacheNode xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xmlns:xsd="http://www.w3.org/2001/XMLSchema">
  <GetCacheNode>
    <NodeGuid>00000000-0000-0000-0000-000000000000</NodeGuid>
    <Host>localhost</Host>
    <ComPort>7171</ComPort>
  </GetCacheNode>
</ArrayOfGetCacheNode>
