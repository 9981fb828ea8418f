<?xml version="1.0" encoding="UTF-8"?>
<!-- The jars of a Kafka broker. kafka.sh has Maven copy them into one folder. -->
<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>keytide</groupId>
  <artifactId>local-kafka</artifactId>
  <version>1</version>
  <packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId>
      <artifactId>kafka_2.13</artifactId>
      <version>4.1.1</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId>
      <artifactId>slf4j-simple</artifactId>
      <version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
