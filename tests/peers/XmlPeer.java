import java.io.ByteArrayOutputStream;
import java.io.File;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.KeyFactory;
import java.security.PrivateKey;
import java.security.cert.CertificateFactory;
import java.security.cert.X509Certificate;
import java.security.spec.PKCS8EncodedKeySpec;
import java.util.ArrayList;
import java.util.Base64;
import java.util.List;
import java.util.Scanner;
import javax.xml.crypto.dsig.CanonicalizationMethod;
import javax.xml.crypto.dsig.Transform;
import javax.xml.crypto.dsig.XMLSignature;
import javax.xml.crypto.dsig.XMLSignatureFactory;
import javax.xml.crypto.dsig.dom.DOMSignContext;
import javax.xml.crypto.dsig.dom.DOMValidateContext;
import javax.xml.crypto.dsig.spec.ExcC14NParameterSpec;
import javax.xml.crypto.dsig.spec.TransformParameterSpec;
import javax.xml.parsers.DocumentBuilderFactory;
import javax.xml.transform.TransformerFactory;
import javax.xml.transform.dom.DOMSource;
import javax.xml.transform.stream.StreamResult;
import org.w3c.dom.Document;

/**
 * An ASP on javax.xml.crypto. Each line of input is one job:
 *
 * <pre>
 * sign FILE KEY CERTIFICATE C14N METHOD DIGEST plain|dressed
 * verify FILE CERTIFICATE
 * </pre>
 */
final class XmlPeer {
  private static final XMLSignatureFactory FACTORY = XMLSignatureFactory.getInstance("DOM");

  public static void main(String[] arguments) throws Exception {
    for (var lines = new Scanner(System.in, "UTF-8"); lines.hasNextLine(); ) {
      String[] job = lines.nextLine().split(" ");
      var parsers = DocumentBuilderFactory.newDefaultNSInstance();
      Document document = parsers.newDocumentBuilder().parse(new File(job[1]));
      if (job[0].equals("sign")) {
        Files.write(Path.of(job[1]), sign(document, job));
      } else {
        var signature = document.getElementsByTagNameNS(XMLSignature.XMLNS, "Signature").item(0);
        var context = new DOMValidateContext(certificate(job[2]).getPublicKey(), signature);
        System.out.println(FACTORY.unmarshalXMLSignature(context).validate(context));
      }
    }
  }

  /** A dressed signature has a prefix, an Id, a KeyInfo and a second transform. */
  private static byte[] sign(Document document, String[] job) throws Exception {
    boolean dressed = job[7].equals("dressed");
    boolean listed = dressed && job[4].startsWith(CanonicalizationMethod.EXCLUSIVE);
    var prefixes = listed ? new ExcC14NParameterSpec(List.of("xsi")) : null;
    var transforms = new ArrayList<Transform>();
    transforms.add(FACTORY.newTransform(Transform.ENVELOPED, (TransformParameterSpec) null));
    if (dressed) {
      transforms.add(FACTORY.newTransform(job[4], prefixes));
    }
    var digest = FACTORY.newDigestMethod(job[6], null);
    var signedInfo =
        FACTORY.newSignedInfo(
            FACTORY.newCanonicalizationMethod(job[4], prefixes),
            FACTORY.newSignatureMethod(job[5], null),
            List.of(FACTORY.newReference("", digest, transforms, null, null)));

    X509Certificate certificate = certificate(job[3]);
    var keys = FACTORY.getKeyInfoFactory();
    var keyInfo =
        keys.newKeyInfo(
            List.of(
                keys.newKeyValue(certificate.getPublicKey()),
                keys.newX509Data(
                    List.of(certificate.getSubjectX500Principal().getName(), certificate))));
    var context = new DOMSignContext(key(job[2], certificate), document.getDocumentElement());
    context.setDefaultNamespacePrefix(dressed ? "ds" : "");
    FACTORY
        .newXMLSignature(signedInfo, dressed ? keyInfo : null, null, dressed ? "s1" : null, null)
        .sign(context);

    var output = new ByteArrayOutputStream();
    var writer = TransformerFactory.newInstance().newTransformer();
    writer.transform(new DOMSource(document), new StreamResult(output));
    return output.toByteArray();
  }

  private static X509Certificate certificate(String file) throws Exception {
    try (var input = Files.newInputStream(Path.of(file))) {
      return (X509Certificate) CertificateFactory.getInstance("X.509").generateCertificate(input);
    }
  }

  private static PrivateKey key(String file, X509Certificate certificate) throws Exception {
    String pem = Files.readString(Path.of(file)).replaceAll("-----[A-Z ]+-----", "");
    var encoded = new PKCS8EncodedKeySpec(Base64.getMimeDecoder().decode(pem));
    return KeyFactory.getInstance(certificate.getPublicKey().getAlgorithm())
        .generatePrivate(encoded);
  }
}
