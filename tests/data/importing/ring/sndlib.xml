<?xml version="1.0" encoding="UTF-8"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <networkStructure>
  <nodes><node id="Quay"/><node id="Mill"/><node id="Tromsø"/></nodes>
  <links>
   <link id="L1"><source>Quay</source><target>Mill</target>
    <preInstalledModule><capacity>10.0</capacity><cost>0.0</cost></preInstalledModule></link>
   <link id="L2"><source>Mill</source><target>Tromsø</target>
    <preInstalledModule><capacity>2.5</capacity><cost>0.0</cost></preInstalledModule></link>
   <link id="L3"><source>Quay</source><target>Tromsø</target>
    <additionalModules><addModule><capacity>4.0</capacity><cost>90.0</cost></addModule></additionalModules></link>
  </links>
 </networkStructure>
 <demands><demand id="D1"><source>Quay</source><target>Tromsø</target></demand></demands>
</network>
