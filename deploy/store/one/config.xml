<?xml version="1.0" encoding="utf-8"?>
<NodeConfiguration xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xmlns:xsd="http://www.w3.org/2001/XMLSchema">
  <NodeName>one</NodeName>
  <WcfServerHost>localhost</WcfServerHost>
  <WcfServerPortTcp>8282</WcfServerPortTcp>
  <WcfServerPort>9292</WcfServerPort>
  <WcfInternalServerHost>localhost</WcfInternalServerHost>
  <WcfInternalServerPort>7171</WcfInternalServerPort>
  <CleanerServiceDueTime>60</CleanerServiceDueTime>
  <CleanerServicePeriod>60</CleanerServicePeriod>
  <PingPeriod>10</PingPeriod>
  <FailureCount>3</FailureCount>
  <EnableRemoteMonitor>true</EnableRemoteMonitor>
</NodeConfiguration>
